"""The kernels, in the terms of `language`. Each does the items of work from `first` to `end`."""
