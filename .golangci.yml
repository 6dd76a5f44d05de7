version: "2"
linters:
  default: standard
  enable: [bodyclose, errorlint, gosec, misspell, nilerr, nolintlint, revive, rowserrcheck, unconvert]
  settings:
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
