# make test    installs and starts the services that the tests need, runs every test, and stops them
# make lint    go vet and golangci-lint
# make api     compares the exported Go API with the released one
# make bench   measures Writ beside its peers
# make soak    runs load while services are killed and frozen
# make fuzz    fuzzes each target for FUZZTIME
# make dist    builds the release archives

SHELL := bash
# Process tests share one binary. It is built without the race detector, which would need a second build of everything.
BINARY := $(CURDIR)/bin/writ

.PHONY: build test lint api bench soak fuzz schemas dist

build:
	go build -o $(BINARY) ./cmd/writ

test: build
	WRIT_TEST_BINARY=$(BINARY) .ci/services bash -c \
	  'go test -race -timeout 25m ./... && go test -count=1 -short ./internal/soak -soak'

lint:
	go vet ./...
	source .ci/install && install_linter && "$$tools/golangci-lint" run ./...

# RELEASE=folder first rewrites the baseline from the source in that folder.
api:
	go test -count=1 ./internal/apicheck -release '$(abspath $(RELEASE))'

# BENCH=rule runs one part.
bench: build
	source .ci/install && install_peers
	WRIT_TEST_BINARY=$(BINARY) .ci/services go test ./internal/bench -bench 'Writ/$(BENCH)' -benchtime 1x -timeout 60m

soak: build
	WRIT_TEST_BINARY=$(BINARY) .ci/services go test -count=1 -v -timeout 30m ./internal/soak -soak

# FUZZ=envelope runs the targets whose folder or name matches.
fuzz:
	.ci/fuzz '$(FUZZ)'

schemas: build
	for name in manifest writ request decision; do $(BINARY) schema $$name > docs/schemas/$$name.schema.json; done

dist:
	.ci/dist
