# A provider listing for Beam YAML. Copy it beside your pipeline, and add:
#   providers:
#     - include: providers.yaml
- type: python
  config: {}
  transforms:
    PanPrivateAggregate: panpriv_beam.Aggregate
    PanPrivateJob: panpriv_beam.Aggregate.from_job
