package config

import (
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/manifests/document"
)

//go:embed schema/*.json
var schemaFiles embed.FS

// Every backend takes the keys of anyBackend, and then those of its adapter or of a plugin.
const (
	anyBackend = `{"type": "object", "additionalProperties": false, "properties": {
		"source": {"type": "string", "enum": ["manifest", "backend"], "description": "Whether the manifests' policies or the backend's own decide. The default is manifest."},
		"env": {"type": "object", "additionalProperties": {"type": "string"}, "description": "Environment variables for the backend's child process, which inherits no others."},
		"timeout": {"type": "string", "description": "How long a check may take, such as 500ms. The default is 3s."},
		"resync": {"type": "string", "description": "How often the engine is compared with the hub's state. The default is 30s."}}}`
	adapterBackend = `{"properties": {
		"adapter": {"type": "string", "description": "The built-in adapter to use. A backend needs either adapter or plugin."},
		"process": {"type": "string", "enum": ["plugin", "hub"], "description": "Whether the adapter runs in a child process or in the hub. The default is hub for native, and plugin for the others."}}}`
	pluginBackend = `{"required": ["plugin"], "properties": {
		"plugin": {"type": "string", "minLength": 1, "description": "The plugin's executable. The path is relative to writ.yaml."},
		"sha256": {"type": "string", "pattern": "^[0-9a-fA-F]{64}$", "description": "The file's SHA-256, as 64 hex digits."},
		"args": {"type": "array", "items": {"type": "string"}, "description": "The plugin's command-line arguments."},
		"settings": {"type": "object", "description": "The plugin's own settings, which are passed to it as JSON."}}}`
)

func deploymentSchema(more ...string) (*document.Schema, error) {
	names, _ := fs.Glob(schemaFiles, "schema/*.json")
	var parts []string
	for _, name := range names {
		part, _ := schemaFiles.ReadFile(name)
		parts = append(parts, string(part))
	}
	return document.NewSchema(append(parts, more...)...)
}

// backendSchema is the schema of an engine's backends, or for nil of a plugin's.
func backendSchema(engine *adapters.Engine) (*document.Schema, error) {
	switch {
	case engine == nil:
		return document.NewSchema(anyBackend, pluginBackend)
	case engine.Settings == "":
		return document.NewSchema(anyBackend, adapterBackend)
	}
	return document.NewSchema(anyBackend, adapterBackend, engine.Settings)
}

// Schema returns the JSON Schema of writ.yaml, for a hub that has these engines.
func Schema(engines []adapters.Engine) (string, error) {
	plugin, err := backendSchema(nil)
	if err != nil {
		return "", err
	}
	names := []string{}
	kinds := []json.RawMessage{fmt.Appendf(nil, `{"if": {"required": ["adapter"]}, "else": %s}`, plugin)}
	for _, engine := range engines {
		s, err := backendSchema(&engine)
		if err != nil {
			return "", err
		}
		names = append(names, engine.Name)
		kinds = append(kinds, fmt.Appendf(nil, `{"if": {"required": ["adapter"], "properties": {"adapter": {"const": %q}}}, "then": %s}`, engine.Name, s))
	}
	choices, _ := json.Marshal(names)
	all, _ := json.Marshal(kinds)
	whole, err := deploymentSchema(fmt.Sprintf(`{"$defs": {"backend": {"properties": {"adapter": {"enum": %s}}, "allOf": %s}}}`, choices, all))
	if err != nil {
		return "", err
	}
	return whole.String(), nil
}
