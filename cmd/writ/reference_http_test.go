package main

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/writ/writ/internal/testenv"
)

// The server's own tests keep its OpenAPI document true, so the reference is made from that.
type (
	openAPIDocument struct {
		// Paths stays a node, to keep the document's order.
		Paths      yaml.Node
		Components struct{ Parameters map[string]openAPIParameter }
	}
	openAPIPath struct {
		SystemPath                    string `yaml:"x-system-path"`
		Get, Post, Put, Patch, Delete *openAPIOperation
	}
	openAPIOperation struct {
		Summary, Description string
		Security             []map[string][]string
		Parameters           []openAPIParameter
	}
	openAPIParameter struct {
		Ref                   string `yaml:"$ref"`
		Name, In, Description string
		Schema                struct {
			Type, Default, Maximum string
			Enum                   []string
		}
	}
)

func routeReference(t *testing.T, p *page) {
	var document openAPIDocument
	text := slices.Concat(readFile(t, testenv.Root("core", "server", "openapi.yaml")), readFile(t, testenv.Root("core", "server", "openapi_components.yaml")))
	if err := yaml.Unmarshal(text, &document); err != nil {
		t.Fatal(err)
	}
	var routes [][]string
	var parameters page
	for pair := range slices.Chunk(document.Paths.Content, 2) {
		var item openAPIPath
		if err := pair[1].Decode(&item); err != nil {
			t.Fatal(err)
		}
		for i, operation := range []*openAPIOperation{item.Get, item.Post, item.Put, item.Patch, item.Delete} {
			if operation == nil {
				continue
			}
			route := []string{"GET", "POST", "PUT", "PATCH", "DELETE"}[i] + " " + pair[0].Value
			purpose := plain(strings.TrimSpace(operation.Summary + ". " + operation.Description))
			if item.SystemPath != "" {
				purpose += " For one system: " + code(item.SystemPath)
			}
			routes = append(routes, []string{code(route), operation.scope(), purpose})
			if len(operation.Parameters) > 0 {
				parameters.paragraph("### %s", route)
				parameters.table([]string{"Parameter", "In", "Value", "Meaning"}, document.parameterRows(operation))
			}
		}
	}
	p.paragraph("# HTTP routes")
	p.paragraph("A running hub gives the bodies and statuses of these routes at `/openapi.json`. The scope is the least that\n" +
		"[a key](../operate/keys.md) must have; on loopback, checks [may need no key](../operate/keys.md#when-a-key-is-needed).\n" +
		"[SCIM](../identity/scim.md), [the console](../operate/console.md) and [Envoy's gRPC method](../integrate/gateways.md#envoy) have pages of their own.")
	p.table([]string{"Route", "Scope", "Purpose"}, routes)
	p.paragraph("## Parameters")
	p.paragraph("%s", strings.TrimSpace(parameters.String()))
}

// scope goes by the first of the operation's ways to authenticate, which is the usual one.
func (o *openAPIOperation) scope() string {
	if len(o.Security) > 0 {
		if scopes := slices.Concat(o.Security[0]["key"], o.Security[0]["proxyKey"]); len(scopes) > 0 {
			return code(scopes[0])
		}
	}
	return "no key"
}

func (d *openAPIDocument) parameterRows(operation *openAPIOperation) (rows [][]string) {
	for _, parameter := range operation.Parameters {
		if parameter.Ref != "" {
			parameter = d.Components.Parameters[path.Base(parameter.Ref)]
		}
		s := parameter.Schema
		value := cmp.Or(strings.Join(s.Enum, ", "), s.Type)
		if s.Maximum != "" {
			value += " up to " + s.Maximum
		}
		if s.Default != "" {
			value += fmt.Sprintf(" (default %s)", s.Default)
		}
		rows = append(rows, []string{code(parameter.Name), parameter.In, value, plain(parameter.Description)})
	}
	return rows
}
