version: "2"
linters:
  default: standard
  enable: [bodyclose, depguard, errorlint, gosec, misspell, nilerr, nolintlint, revive, rowserrcheck, unconvert]
  settings:
    # The direction of imports. Tests may import any layer, and so may cmd and examples, which wire them together.
    depguard:
      rules:
        # envelope imports nothing of Writ.
        envelope:
          list-mode: lax
          files: ["${config-path}/envelope/**", "!$test"]
          deny: &writ
            - {pkg: github.com/writ/writ, desc: "imports point down the layers of docs/contribute/architecture.md"}
        # manifests knows no engine and no hub.
        manifests:
          list-mode: lax
          files: ["${config-path}/manifests/**", "!$test"]
          deny: *writ
          allow:
            - github.com/writ/writ/envelope
            - github.com/writ/writ/manifests
        # Code that adapters and core share imports neither.
        internal:
          list-mode: lax
          files: ["${config-path}/internal/**", "!$test"]
          deny: *writ
          allow:
            - github.com/writ/writ/envelope
            - github.com/writ/writ/internal
            - github.com/writ/writ/manifests
        # An adapter knows no hub.
        adapters:
          list-mode: lax
          files: ["${config-path}/adapters/**", "!$test"]
          deny: *writ
          allow:
            - github.com/writ/writ/adapters
            - github.com/writ/writ/envelope
            - github.com/writ/writ/internal
            - github.com/writ/writ/manifests
        # The hub knows the adapter contract and plugins, and no engine. gatetest is for tests.
        core:
          list-mode: lax
          files: ["${config-path}/core/**", "!${config-path}/core/internal/gatetest/**", "!$test"]
          deny: *writ
          allow:
            - github.com/writ/writ/adapters$
            - github.com/writ/writ/adapters/plugin$
            - github.com/writ/writ/core
            - github.com/writ/writ/envelope
            - github.com/writ/writ/internal
            - github.com/writ/writ/manifests
        # No part of the hub imports the hub. Then each layer is kept from itself and from the layers under it.
        core-internal:
          files: ["${config-path}/core/internal/**", "!${config-path}/core/internal/gatetest/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core$, desc: &part "a part is handed what it needs, and never the hub"}
            - {pkg: github.com/writ/writ/core/server, desc: *part}
        core-layer-1:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/config, desc: &layers "see Inside core in docs/contribute/architecture.md"}
            - {pkg: github.com/writ/writ/core/internal/realms, desc: *layers}
        core-layer-2:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms,backend,audit}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/backend, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/audit, desc: *layers}
        core-layer-3:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms,backend,audit,catalog,changelog}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/catalog, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/changelog, desc: *layers}
        core-layer-4:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms,backend,audit,catalog,changelog,reconcile,revocation,keys}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/reconcile, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/revocation, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/keys, desc: *layers}
        core-layer-5:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms,backend,audit,catalog,changelog,reconcile,revocation,keys,registry,directory}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/registry, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/directory, desc: *layers}
        core-layer-6:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms,backend,audit,catalog,changelog,reconcile,revocation,keys,registry,directory,check,folder,sessions,scimapi}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/check, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/folder, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/sessions, desc: *layers}
            - {pkg: github.com/writ/writ/core/internal/scimapi, desc: *layers}
        core-layer-7:
          files: ["${config-path}/core/internal/{store,decisionlog,identity,async,strlist,enforce,ceiling,candidates,config,realms,backend,audit,catalog,changelog,reconcile,revocation,keys,registry,directory,check,folder,sessions,scimapi,assign}/**", "!$test"]
          deny:
            - {pkg: github.com/writ/writ/core/internal/assign, desc: *layers}
        # The suite compares any adapter with the native one.
        conformance:
          list-mode: lax
          files: ["${config-path}/conformance/**", "!$test"]
          deny: *writ
          allow:
            - github.com/writ/writ/adapters$
            - github.com/writ/writ/adapters/native$
            - github.com/writ/writ/adapters/plugin$
            - github.com/writ/writ/conformance
            - github.com/writ/writ/core$
            - github.com/writ/writ/envelope
            - github.com/writ/writ/internal
            - github.com/writ/writ/manifests
    errcheck:
      # A print to the terminal that fails has nowhere to report to.
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln, (*os.File).Close, (io.ReadCloser).Close]
    gosec:
      # Writ reads the files, starts the plugins and calls the engines that its operator names,
      # and the manifests that it writes hold no secrets.
      excludes: [G204, G301, G302, G304, G306, G702, G703, G704]
    misspell:
      mode: restricted
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      - {path: "_test\\.go|testenv", linters: [gosec]}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
