// Package config reads writ.yaml once, into typed values. It starts nothing and contacts nobody.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/core/internal/identity"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

// Options says where writ.yaml is and what overrides it. The fields mean what they do in core.Options.
type Options struct {
	Dir           string
	Config        []byte
	Engines       []adapters.Engine
	PluginCommand []string
	Backend       string
	MaxStaleness  time.Duration
	Logger        *slog.Logger
}

const (
	// DefaultBackend decides what no route sends elsewhere.
	DefaultBackend = "native"
	defaultTimeout = 3 * time.Second
	defaultResync  = 30 * time.Second
)

// A Config is writ.yaml, checked.
type Config struct {
	Options Options
	// Root is the file, with variables expanded. It is nil when there is none.
	Root *document.Node
	// Dir is absolute.
	Dir      string
	Backends map[string]*BackendSpec
	Routes   []*Route
	// NotManifests are the files in the folder that serve another purpose.
	NotManifests []string

	Issuers      []*identity.Issuer
	Log          Log
	Revocation   Revocation
	Console      Console
	SignIn       identity.Client
	MaxStaleness time.Duration
	// Serving has the problems with the settings above, which a command that only compiles or syncs does not need.
	Serving document.Problems
}

// Read reads writ.yaml. It returns the problems with the file itself, its backends and its routes.
func Read(options Options) (*Config, document.Problems) {
	o := &options
	d := &Config{Options: options, Backends: map[string]*BackendSpec{}}
	var problems document.Problems
	var err error
	if d.Dir, err = filepath.Abs(o.Dir); err == nil {
		err = d.read(o, &problems)
	}
	if err != nil {
		return d, append(problems, ProblemsOf(err)...)
	}
	for _, engine := range o.Engines {
		if engine.Implicit {
			d.Backends[engine.Name] = d.readBackend(o, engine.Name, &engine, nil, &problems)
		}
	}
	for name, n := range d.Root.Get("backends").Members() {
		d.declareBackend(o, name, n, &problems)
	}
	d.skipPluginCedarFiles()
	for _, n := range d.Root.Get("routes").Items() {
		d.Routes = append(d.Routes, d.readRoute(n, &problems))
	}
	if o.Backend != "" {
		if _, known := d.Backends[o.Backend]; !known {
			problems.Add(nil, document.Suggest(o.Backend, maps.Keys(d.Backends)), "undefined backend %q", o.Backend)
		}
		d.Routes = []*Route{{Backends: []string{o.Backend}}}
	}
	d.Routes = append(d.Routes, &Route{Backends: []string{DefaultBackend}})
	d.Serving = slices.Concat(d.readIssuers(), d.readLog(), d.readRevocation(), d.readConsole(), d.readState())
	return d, problems
}

// LoadManifests reads the manifests in the folder.
func (d *Config) LoadManifests() ([]*manifests.System, document.Problems) {
	if d.Options.Dir == "" {
		return nil, nil
	}
	return manifests.Load(d.Options.Dir, d.NotManifests...)
}

// Changed returns an error if writ.yaml has been edited since it was read.
func (d *Config) Changed() error {
	now, problems := Read(d.Options)
	if err := problems.Err(); err != nil {
		return err
	}
	if !reflect.DeepEqual(now.Root.JSON(), d.Root.JSON()) {
		return errors.New("writ.yaml has changed: restart the hub for that to take effect")
	}
	return nil
}

// ProblemsOf returns an error as a list of problems.
func ProblemsOf(err error) document.Problems {
	if problems, ok := errors.AsType[document.Problems](err); ok || err == nil {
		return problems
	}
	return document.Problems{{Message: err.Error()}}
}

func (d *Config) read(o *Options, problems *document.Problems) error {
	name, text := "writ.yaml", o.Config
	for _, file := range []string{"writ.yaml", "writ.yml"} {
		path := filepath.Join(o.Dir, file)
		if d.NotManifests = append(d.NotManifests, path); o.Dir == "" || o.Config != nil {
			continue
		}
		// A link that leads nowhere is not the same as no file: its routes would be lost.
		if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if text != nil {
			return fmt.Errorf("%s holds both writ.yaml and writ.yml: keep one", o.Dir)
		}
		content, err := document.ReadFile(path)
		if err != nil {
			return err
		}
		name, text = path, append([]byte{}, content...)
	}
	if text == nil {
		return nil
	}
	schema, err := deploymentSchema()
	if err != nil {
		return err
	}
	if d.Root, err = document.ParseOne(name, text); err != nil {
		return err
	}
	*problems = slices.Concat(*problems, d.Root.Expand(os.LookupEnv), schema.Validate(d.Root))
	return nil
}

// skip notes files that are not manifests, by the paths that manifests.Load gives them.
func (d *Config) skip(o *Options, files ...string) {
	for _, file := range files {
		if inside, err := filepath.Rel(d.Dir, d.Path(file)); err == nil {
			d.NotManifests = append(d.NotManifests, filepath.Join(o.Dir, inside))
		}
	}
}

// Path resolves a path that writ.yaml gives.
func (d *Config) Path(file string) string {
	if filepath.IsAbs(file) {
		return file
	}
	return filepath.Join(d.Dir, file)
}

// duration reads a setting that must be above zero.
func duration(n *document.Node, otherwise time.Duration, problems *document.Problems) time.Duration {
	if n == nil {
		return otherwise
	}
	value, err := time.ParseDuration(n.Text())
	if err != nil || value <= 0 {
		problems.Add(n, "write one such as 500ms or 30s", "%.80q is not a duration above zero", n.Text())
	}
	return value
}

// number reads a setting that the schema has checked.
func number(n *document.Node, otherwise float64) float64 {
	if n != nil {
		_ = n.Decode(&otherwise)
	}
	return otherwise
}
