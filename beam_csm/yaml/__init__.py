"""Transforms for Beam YAML. A pipeline names them in a provider:

providers:
  - type: python
    config: {}
    transforms:
      ReadChanges: beam_csm.yaml.ReadChanges
      ReadEvents: beam_csm.yaml.ReadEvents
      SelectConsistently: beam_csm.yaml.SelectConsistently
      WriteSelection: beam_csm.yaml.WriteSelection
      WriteShelves: beam_csm.yaml.WriteShelves
"""

from beam_csm.io import ReadChanges, WriteSelection, WriteShelves
from beam_csm.yaml.transforms import ReadEvents, SelectConsistently

__all__ = ["ReadChanges", "ReadEvents", "SelectConsistently", "WriteSelection", "WriteShelves"]
