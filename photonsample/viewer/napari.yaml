name: photonsample
display_name: photonsample
contributions:
  commands:
    - id: photonsample.panel
      title: Reconstruct with error bars
      python_name: photonsample.viewer.panel:Panel
  widgets:
    - command: photonsample.panel
      display_name: Reconstruct with error bars
