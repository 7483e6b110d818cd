# Aggregate in Beam YAML:
#   PANPRIV_SECRET=$(panpriv secret) \
#   python -m apache_beam.yaml.main --yaml_pipeline_file=pipelines/beam_yaml_users.yaml --runner=FnApiRunner
pipeline:
  type: chain
  transforms:
    - type: ReadFromCsv
      config: {path: demo/events.csv}
    - type: PanPrivateAggregate
      config:
        statistics:
          users: {type: distinct_count, epsilon: 1.0, expected: 10000}
        id: user
        key: country
        keys: [DE, FR]
        times: text
        secret: ${PANPRIV_SECRET}  # Optional. Or {path: FILE}.
    - type: LogForTesting

providers:
  - include: providers.yaml
