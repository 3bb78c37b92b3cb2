"""The napari plugin: read the widgets, call the library, show layers."""
