package config

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/adapters/plugin"
	"github.com/writ/writ/manifests/document"
)

// A BackendSpec is how to open one backend.
type BackendSpec struct {
	Engine adapters.Engine
	Config adapters.Config
	// Command is nil for an adapter that runs in the hub.
	Command         *plugin.Command
	Timeout, Resync time.Duration
	// At is nil for a backend that writ.yaml does not list.
	At *document.Node
}

func (c *Config) declareBackend(o *Options, name, n *document.Node, problems *document.Problems) {
	c.Backends[name.Text()] = &BackendSpec{At: n} // so that routes to it raise no second problem
	var engine *adapters.Engine
	if adapter := n.Get("adapter"); adapter != nil {
		var names []string
		for i := range o.Engines {
			names = append(names, o.Engines[i].Name)
			if o.Engines[i].Name == adapter.Text() {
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
	*problems = append(*problems, ProblemsOf(err)...)
	if err == nil {
		*problems = append(*problems, schema.Validate(n)...)
		c.Backends[name.Text()] = c.readBackend(o, name.Text(), engine, n, problems)
	}
}

// readBackend reads one entry of backends. engine is nil for a plugin, and n for an implicit backend.
func (c *Config) readBackend(o *Options, name string, engine *adapters.Engine, n *document.Node, problems *document.Problems) *BackendSpec {
	b := &BackendSpec{
		Config:  adapters.Config{Name: name, Source: cmp.Or(adapters.Source(n.Get("source").Text()), adapters.Manifest), Dir: c.Dir},
		Timeout: duration(n.Get("timeout"), defaultTimeout, problems), Resync: duration(n.Get("resync"), defaultResync, problems), At: n,
	}
	command := plugin.Command{Timeout: b.Timeout, Logger: o.Logger.With("backend", name)}
	for key, value := range n.Get("env").Members() {
		command.Env = append(command.Env, key.Text()+"="+value.Text())
	}
	if engine == nil {
		command.Path, command.Args, command.SHA256 = c.Path(n.Get("plugin").Text()), n.Get("args").Strings(), n.Get("sha256").Text()
		if settings := n.Get("settings"); settings != nil {
			b.Config.Settings, _ = json.Marshal(settings.JSON())
			for _, value := range settings.Members() {
				c.markNotManifests(o, value.Text())
			}
		}
		b.Engine, b.Command = adapters.Engine{Name: name, Evaluator: "plugin:" + name}, &command
		return b
	}

	b.Engine, b.Config.Settings = *engine, c.settings(o, engine, n)
	switch process := n.Get("process").Text(); {
	case process == "plugin" && len(o.PluginCommand) == 0:
		problems.Add(n.Get("process"), "set Options.PluginCommand, or remove the key", "this program cannot start an adapter as a plugin")
	case process == "plugin", process == "" && !engine.Standalone && len(o.PluginCommand) > 0:
		command.Path, command.Args = o.PluginCommand[0], slices.Concat(o.PluginCommand[1:], []string{engine.Name})
		b.Command = &command
	}
	return b
}

// settings returns the adapter's own keys, and adds the files that they name to NotManifests.
func (c *Config) settings(o *Options, engine *adapters.Engine, n *document.Node) json.RawMessage {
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
			c.markNotManifests(o, append(value.Strings(), value.Text())...)
		}
	}
	encoded, _ := json.Marshal(settings)
	return encoded
}
