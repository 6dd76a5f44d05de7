package server

import (
	_ "embed" // the document
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"strings"
	"sync"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests"
	"github.com/writ/writ/manifests/document"
)

var (
	//go:embed openapi.yaml
	openAPIPaths string
	//go:embed openapi_components.yaml
	openAPIComponents string
)

func (s *Server) mountOpenAPI() error {
	text := sync.OnceValues(openAPI)
	s.handle("GET /openapi.json", scopeOpen, func(w http.ResponseWriter, _ *http.Request, _ caller) error {
		body, err := text()
		if err != nil {
			return err
		}
		w.Header()["Content-Type"] = jsonType
		_, _ = w.Write(body) // the caller has disconnected, so there is nobody to report it to
		return nil
	})
	return nil
}

type jsonObject = map[string]any

// openAPI returns the whole document, which refers to nothing outside itself.
func openAPI() ([]byte, error) {
	var whole jsonObject
	root, err := document.ParseOne("openapi.yaml", []byte(openAPIPaths+openAPIComponents))
	if err == nil {
		err = root.Decode(&whole)
	}
	if err != nil {
		return nil, fmt.Errorf("read the OpenAPI document: %w", err)
	}
	schemas := whole["components"].(jsonObject)["schemas"].(jsonObject)
	for name, schema := range map[string]string{
		"Request": envelope.RequestSchema, "Decision": envelope.DecisionSchema, "Manifest": manifests.Schema().String(),
	} {
		if err := addSchema(schemas, name, schema); err != nil {
			return nil, err
		}
	}
	paths := whole["paths"].(jsonObject)
	for _, item := range maps.Clone(paths) {
		for _, operation := range item.(jsonObject) {
			if operation, ok := operation.(jsonObject); ok {
				expandErrors(operation)
			}
		}
		addSystemPath(paths, item.(jsonObject))
	}
	return json.MarshalIndent(whole, "", "  ")
}

// addSchema adds a published schema. Each of its $defs becomes NAME.DEF beside
// it, since few OpenAPI tools follow a reference into a schema.
func addSchema(schemas jsonObject, name, text string) error {
	var schema jsonObject
	if err := json.Unmarshal([]byte(strings.ReplaceAll(text, `"#/$defs/`, `"#/components/schemas/`+name+".")), &schema); err != nil {
		return fmt.Errorf("read the schema of a %s: %w", name, err)
	}
	defs, _ := schema["$defs"].(jsonObject)
	for key, def := range defs {
		schemas[name+"."+key] = def
	}
	delete(schema, "$defs")
	delete(schema, "$schema")
	schemas[name] = schema
	return nil
}

// expandErrors turns an operation's x-errors, a list of statuses, into responses.
func expandErrors(operation jsonObject) {
	statuses, _ := operation["x-errors"].([]any)
	for _, status := range statuses {
		operation["responses"].(jsonObject)[fmt.Sprint(status)] = jsonObject{"$ref": fmt.Sprint("#/components/responses/Error", status)}
	}
	delete(operation, "x-errors")
}

// addSystemPath repeats a path at its x-system-path, where the caller names a system.
func addSystemPath(paths, item jsonObject) {
	path, ok := item["x-system-path"].(string)
	if !ok {
		return
	}
	delete(item, "x-system-path")
	twin := jsonObject{"parameters": []jsonObject{{"$ref": "#/components/parameters/system"}}}
	for method, operation := range item {
		operation := maps.Clone(operation.(jsonObject))
		operation["operationId"] = fmt.Sprint(operation["operationId"], "InSystem")
		twin[method] = operation
	}
	paths[path] = twin
}
