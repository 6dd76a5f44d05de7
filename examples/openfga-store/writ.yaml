version: 1
backends:
  # For a running server, put its url and store_id in place of model and tuples.
  wiki:
    adapter: openfga
    source: backend
    model: model.fga
    tuples: tuples.yaml
    relations: {read: reader, edit: writer}
    parameters: {current_time: now}
routes:
  - {backend: wiki}
