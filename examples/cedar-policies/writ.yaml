version: 1
backends:
  own: {adapter: cedar, source: backend, policies: policies.cedar, entities: entities.json, schema: wiki.cedarschema}
routes:
  - {system: wiki, backend: own}
