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
