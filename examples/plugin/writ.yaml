# Build the plugin first: go build -o examples/plugin/bin/roles ./examples/plugin
version: 1
backends:
  roles: {plugin: ./bin/roles}
routes:
  # The plugin refuses an action that needs more than roles, and native takes that one.
  - {system: wiki, backend: roles, otherwise: native}
