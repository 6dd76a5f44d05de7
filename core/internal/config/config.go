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

// A Config is a validated writ.yaml.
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
	c := &Config{Options: options, Backends: map[string]*BackendSpec{}}
	var problems document.Problems
	var err error
	if c.Dir, err = filepath.Abs(o.Dir); err == nil {
		err = c.read(o, &problems)
	}
	if err != nil {
		return c, append(problems, ProblemsOf(err)...)
	}
	for _, engine := range o.Engines {
		if engine.Implicit {
			c.Backends[engine.Name] = c.readBackend(o, engine.Name, &engine, nil, &problems)
		}
	}
	for name, n := range c.Root.Get("backends").Members() {
		c.declareBackend(o, name, n, &problems)
	}
	c.skipPluginCedarFiles()
	for _, n := range c.Root.Get("routes").Items() {
		c.Routes = append(c.Routes, c.readRoute(n, &problems))
	}
	if o.Backend != "" {
		if _, known := c.Backends[o.Backend]; !known {
			problems.Add(nil, document.Suggest(o.Backend, maps.Keys(c.Backends)), "undefined backend %q", o.Backend)
		}
		c.Routes = []*Route{{Backends: []string{o.Backend}}}
	}
	c.Routes = append(c.Routes, &Route{Backends: []string{DefaultBackend}})
	c.Serving = slices.Concat(c.readIssuers(), c.readLog(), c.readRevocation(), c.readConsole(), c.readState())
	return c, problems
}

// LoadManifests reads the manifests in the folder.
func (c *Config) LoadManifests() ([]*manifests.System, document.Problems) {
	if c.Options.Dir == "" {
		return nil, nil
	}
	return manifests.Load(c.Options.Dir, c.NotManifests...)
}

// Changed returns an error if writ.yaml has been edited since it was read.
func (c *Config) Changed() error {
	now, problems := Read(c.Options)
	if err := problems.Err(); err != nil {
		return err
	}
	if !reflect.DeepEqual(now.Root.JSON(), c.Root.JSON()) {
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

func (c *Config) read(o *Options, problems *document.Problems) error {
	name, text := "writ.yaml", o.Config
	for _, file := range []string{"writ.yaml", "writ.yml"} {
		path := filepath.Join(o.Dir, file)
		c.NotManifests = append(c.NotManifests, path)
		if o.Dir == "" || o.Config != nil {
			continue
		}
		// A dangling symlink is not the same as a missing file: its routes would be lost.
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
	if c.Root, err = document.ParseOne(name, text); err != nil {
		return err
	}
	*problems = slices.Concat(*problems, c.Root.Expand(os.LookupEnv), schema.Validate(c.Root))
	return nil
}

// markNotManifests adds files to NotManifests, by the paths that manifests.Load gives them.
func (c *Config) markNotManifests(o *Options, files ...string) {
	for _, file := range files {
		if inside, err := filepath.Rel(c.Dir, c.Path(file)); err == nil {
			c.NotManifests = append(c.NotManifests, filepath.Join(o.Dir, inside))
		}
	}
}

// Path resolves a path that writ.yaml gives.
func (c *Config) Path(file string) string {
	if filepath.IsAbs(file) {
		return file
	}
	return filepath.Join(c.Dir, file)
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
