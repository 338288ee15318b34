# The 20 earthquakes that best represent the week. From the repository's root:
#
#   python -m apache_beam.yaml.main --yaml_pipeline_file=pipelines/earthquakes.yaml \
#       --runner=FnApiRunner
#   beam-csm report out/earthquakes-yaml

pipeline:
  transforms:
    - type: ReadEvents
      config:
        path: sample_data/earthquakes.jsonl

    - type: SelectConsistently
      input: ReadEvents
      config:
        k: 20
        oracle:
          type: facility-location
          fields: [longitude, latitude]
        time: time
        keep: [place, magnitude, longitude, latitude]
        emit: [deltas, snapshots, members, rejected]

    - type: WriteSelection
      input:
        deltas: SelectConsistently.deltas
        snapshots: SelectConsistently.snapshots
        members: SelectConsistently.members
        rejected: SelectConsistently.rejected
      config:
        directory: out/earthquakes-yaml

providers:
  - type: python
    config: {}
    transforms:
      ReadChanges: beam_csm.yaml.ReadChanges
      ReadEvents: beam_csm.yaml.ReadEvents
      SelectConsistently: beam_csm.yaml.SelectConsistently
      WriteSelection: beam_csm.yaml.WriteSelection
      WriteShelves: beam_csm.yaml.WriteShelves
