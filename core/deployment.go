package core

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

const (
	defaultBackend = "native"
	defaultTimeout = 3 * time.Second
	defaultResync  = 30 * time.Second
)

// A deployment is writ.yaml, checked.
type deployment struct {
	// root is the file, with variables expanded. It is nil when there is none.
	root *document.Node
	// dir is absolute.
	dir      string
	backends map[string]*backendSpec
	routes   []*rule
	// notManifests are the files in the folder that serve another purpose.
	notManifests []string
}

// A backendSpec is how to open one backend.
type backendSpec struct {
	engine adapters.Engine
	config adapters.Config
	// command is nil for an adapter that runs in the hub.
	command         *plugin.Command
	timeout, resync time.Duration
	// at is nil for a backend that writ.yaml does not list.
	at *document.Node
}

// A rule is one entry of routes. An empty system, typ or action matches all.
type rule struct {
	system, typ, action string
	backends            []string
	// combined is set when the rule lists backends, even just one.
	combined          bool
	strategy          manifests.Strategy
	otherwise, shadow string
	at                *document.Node
}

func (r *rule) matches(system string, a *manifests.Action) bool {
	return cmp.Or(r.system, system) == system && cmp.Or(r.typ, a.Type) == a.Type && cmp.Or(r.action, a.Name) == a.Name
}

func readDeployment(o *Options) (*deployment, document.Problems) {
	d := &deployment{backends: map[string]*backendSpec{}}
	var problems document.Problems
	var err error
	if d.dir, err = filepath.Abs(o.Dir); err == nil {
		err = d.read(o, &problems)
	}
	if err != nil {
		return d, append(problems, problemsOf(err)...)
	}
	for _, engine := range o.Engines {
		if engine.Implicit {
			d.backends[engine.Name] = d.backend(o, engine.Name, &engine, nil, &problems)
		}
	}
	for name, n := range d.root.Get("backends").Members() {
		d.declare(o, name, n, &problems)
	}
	for _, n := range d.root.Get("routes").Items() {
		d.routes = append(d.routes, d.rule(n, &problems))
	}
	if o.Backend != "" {
		if _, known := d.backends[o.Backend]; !known {
			problems.Add(nil, document.Suggest(o.Backend, maps.Keys(d.backends)), "undefined backend %q", o.Backend)
		}
		d.routes = []*rule{{backends: []string{o.Backend}}}
	}
	d.routes = append(d.routes, &rule{backends: []string{defaultBackend}})
	return d, problems
}

func problemsOf(err error) document.Problems {
	if problems, ok := errors.AsType[document.Problems](err); ok || err == nil {
		return problems
	}
	return document.Problems{{Message: err.Error()}}
}

func (d *deployment) read(o *Options, problems *document.Problems) error {
	name, text := "writ.yaml", o.Config
	for _, file := range []string{"writ.yaml", "writ.yml"} {
		path := filepath.Join(o.Dir, file)
		if d.notManifests = append(d.notManifests, path); o.Dir == "" || o.Config != nil {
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
	if d.root, err = document.ParseOne(name, text); err != nil {
		return err
	}
	*problems = slices.Concat(*problems, d.root.Expand(os.LookupEnv), schema.Validate(d.root))
	return nil
}

func (d *deployment) declare(o *Options, name, n *document.Node, problems *document.Problems) {
	d.backends[name.Text()] = &backendSpec{at: n} // so that routes to it raise no second problem
	var engine *adapters.Engine
	if adapter := n.Get("adapter"); adapter != nil {
		var names []string
		for i := range o.Engines {
			if names = append(names, o.Engines[i].Name); o.Engines[i].Name == adapter.Text() {
				engine = &o.Engines[i]
			}
		}
		if engine == nil {
			problems.Add(adapter, document.Suggest(adapter.Text(), slices.Values(names)), "unknown adapter %q", adapter.Text())
			return
		}
	} else if n.Get("plugin") == nil {
		problems.Add(n, "give it one", "backend %q has neither adapter nor plugin", name.Text())
		return
	}
	schema, err := backendSchema(engine)
	if *problems = append(*problems, problemsOf(err)...); err == nil {
		*problems = append(*problems, schema.Validate(n)...)
		d.backends[name.Text()] = d.backend(o, name.Text(), engine, n, problems)
	}
}

// backend reads one entry of backends. engine is nil for a plugin, and n for an implicit backend.
func (d *deployment) backend(o *Options, name string, engine *adapters.Engine, n *document.Node, problems *document.Problems) *backendSpec {
	b := &backendSpec{
		config:  adapters.Config{Name: name, Source: cmp.Or(adapters.Source(n.Get("source").Text()), adapters.Manifest), Dir: d.dir},
		timeout: duration(n.Get("timeout"), defaultTimeout, problems), resync: duration(n.Get("resync"), defaultResync, problems), at: n,
	}
	command := plugin.Command{Timeout: b.timeout, Logger: o.Logger.With("backend", name)}
	for key, value := range n.Get("env").Members() {
		command.Env = append(command.Env, key.Text()+"="+value.Text())
	}
	if engine == nil {
		command.Path, command.Args, command.SHA256 = d.path(n.Get("plugin").Text()), n.Get("args").Strings(), n.Get("sha256").Text()
		if settings := n.Get("settings"); settings != nil {
			b.config.Settings, _ = json.Marshal(settings.JSON())
			for _, value := range settings.Members() {
				d.skip(o, value.Text())
			}
		}
		b.engine, b.command = adapters.Engine{Name: name, Evaluator: "plugin:" + name}, &command
		return b
	}

	b.engine, b.config.Settings = *engine, d.settings(o, engine, n)
	switch process := n.Get("process").Text(); {
	case process == "plugin" && len(o.PluginCommand) == 0:
		problems.Add(n.Get("process"), "set Options.PluginCommand, or remove the key", "this program cannot start an adapter as a plugin")
	case process == "plugin", process == "" && !engine.Standalone && len(o.PluginCommand) > 0:
		command.Path, command.Args = o.PluginCommand[0], slices.Concat(o.PluginCommand[1:], []string{engine.Name})
		b.command = &command
	}
	return b
}

// settings returns the adapter's own keys, and notes the files that they name.
func (d *deployment) settings(o *Options, engine *adapters.Engine, n *document.Node) json.RawMessage {
	var schema struct {
		Properties map[string]struct {
			File bool `json:"x-file"`
		} `json:"properties"`
	}
	if n == nil || json.Unmarshal([]byte(engine.Settings), &schema) != nil {
		return nil
	}
	settings := map[string]any{}
	for key, value := range n.Members() {
		property, isOwn := schema.Properties[key.Text()]
		if isOwn {
			settings[key.Text()] = value.JSON()
		}
		if property.File {
			d.skip(o, append(value.Strings(), value.Text())...)
		}
	}
	encoded, _ := json.Marshal(settings)
	return encoded
}

// skip notes files that are not manifests, by the paths that manifests.Load gives them.
func (d *deployment) skip(o *Options, files ...string) {
	for _, file := range files {
		if inside, err := filepath.Rel(d.dir, d.path(file)); err == nil {
			d.notManifests = append(d.notManifests, filepath.Join(o.Dir, inside))
		}
	}
}

// path resolves a path that writ.yaml gives.
func (d *deployment) path(file string) string {
	if filepath.IsAbs(file) {
		return file
	}
	return filepath.Join(d.dir, file)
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

func (d *deployment) rule(n *document.Node, problems *document.Problems) *rule {
	backend := func(name *document.Node) string {
		if _, known := d.backends[name.Text()]; name != nil && !known {
			problems.Add(name, document.Suggest(name.Text(), maps.Keys(d.backends)), "undefined backend %q", name.Text())
		}
		return name.Text()
	}
	r := &rule{
		system: n.Get("system").Text(), typ: n.Get("type").Text(), action: n.Get("action").Text(), at: n,
		combined: n.Get("backends") != nil, strategy: cmp.Or(manifests.Strategy(n.Get("strategy").Text()), manifests.Unanimous),
		otherwise: backend(n.Get("otherwise")), shadow: backend(n.Get("shadow")),
	}
	for _, name := range n.Get("backends").Items() {
		r.backends = append(r.backends, backend(name))
	}
	switch one := n.Get("backend"); {
	case r.combined == (one != nil):
		problems.Add(n, "give it one of the two", "a route needs backend or backends")
	case one != nil && n.Get("strategy") != nil:
		problems.Add(n.Get("strategy"), "write backends: [...], or remove it", "strategy combines several backends")
	case one != nil:
		r.backends = []string{backend(one)}
	}
	return r
}

// ruleFor returns the first rule that matches. The last matches everything.
func (d *deployment) ruleFor(system string, a *manifests.Action) *rule {
	return d.routes[slices.IndexFunc(d.routes, func(r *rule) bool { return r.matches(system, a) })]
}
