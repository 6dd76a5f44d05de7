package server

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v5"
	"go.yaml.in/yaml/v3"
)

const (
	contractKey = "the-admin-key-of-the-contract-tests"
	contractURL = "writ:///openapi.json"
)

// A contract holds a server's answers to the document that it serves.
type contract struct {
	t        *testing.T
	server   *Server
	document jsonObject
	compiler *jsonschema.Compiler
	// operations has a pointer into the document for each "METHOD PATH".
	operations map[string]string
	// seen has "METHOD PATH STATUS" for each answer, and served the last request of each operation to get a 200.
	seen   map[string]bool
	served map[string]contractCall
}

type contractCall struct {
	// line is "METHOD TARGET", and headers are names and values in turn.
	line, body string
	headers    []string
}

func pointerStep(key string) string {
	return "/" + url.PathEscape(strings.NewReplacer("~", "~0", "/", "~1").Replace(key))
}

func newContract(t *testing.T, s *Server) *contract {
	t.Helper()
	c := &contract{t: t, server: s, compiler: jsonschema.NewCompiler(), operations: map[string]string{}, seen: map[string]bool{}, served: map[string]contractCall{}}
	w := httptest.NewRecorder()
	s.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/openapi.json", nil))
	if err := json.Unmarshal(w.Body.Bytes(), &c.document); err != nil || w.Code != http.StatusOK {
		_, cause := openAPI()
		t.Fatalf("got %d, %v (cause: %v); want the OpenAPI document", w.Code, err, cause)
	}
	for path, item := range c.document["paths"].(jsonObject) {
		for method := range item.(jsonObject) {
			if method != "parameters" {
				c.operations[strings.ToUpper(method)+" "+path] = "#/paths" + pointerStep(path) + "/" + method
			}
		}
	}
	// Callers must let answers gain members, but the server may send none that the document lacks.
	for name, schema := range c.at("#/components/schemas") {
		if published, _, _ := strings.Cut(name, "."); !slices.Contains([]string{"Request", "Decision", "Manifest"}, published) {
			closeObjects(schema)
		}
	}
	text, err := json.Marshal(c.document)
	if err == nil {
		c.compiler.Draft, c.compiler.AssertFormat = jsonschema.Draft2020, true
		err = c.compiler.AddResource(contractURL, bytes.NewReader(text))
	}
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func eachObject(value any, visit func(jsonObject)) {
	switch value := value.(type) {
	case jsonObject:
		visit(value)
		for _, member := range value {
			eachObject(member, visit)
		}
	case []any:
		for _, item := range value {
			eachObject(item, visit)
		}
	}
}

func closeObjects(schema any) {
	eachObject(schema, func(o jsonObject) {
		if o["type"] == "object" && o["properties"] != nil && o["additionalProperties"] == nil {
			o["additionalProperties"] = false
		}
	})
}

// at returns the object at a pointer, or nil.
func (c *contract) at(pointer string) jsonObject {
	object := c.document
	for _, step := range strings.Split(pointer, "/")[1:] {
		step, _ = url.PathUnescape(step)
		object, _ = object[strings.NewReplacer("~1", "/", "~0", "~").Replace(step)].(jsonObject)
	}
	return object
}

// parameters returns an operation's parameters as "PLACE NAME", with those of its path.
func (c *contract) parameters(operation string) (names []string) {
	pointer := c.operations[operation]
	own, _ := c.at(pointer)["parameters"].([]any)
	shared, _ := c.at(pointer[:strings.LastIndexByte(pointer, '/')])["parameters"].([]any)
	for _, item := range slices.Concat(own, shared) {
		parameter := item.(jsonObject)
		if ref, ok := parameter["$ref"].(string); ok {
			parameter = c.at(ref)
		}
		names = append(names, fmt.Sprint(parameter["in"], " ", parameter["name"]))
	}
	return names
}

// fits says how a body differs from what the request body or response at a pointer describes.
func (c *contract) fits(pointer, contentType string, body []byte) error {
	if len(body) == 0 && (c.at(pointer+"/content") == nil || strings.HasSuffix(pointer, "/requestBody") && c.at(pointer)["required"] == nil) {
		return nil
	}
	media, _, _ := mime.ParseMediaType(contentType)
	pointer += "/content" + pointerStep(media) + "/schema"
	if c.at(pointer) == nil {
		return fmt.Errorf("the document has no body of the type %q", contentType)
	}
	schema, err := c.compiler.Compile(contractURL + pointer)
	if err != nil {
		return err
	}
	var value any = string(body)
	switch media {
	case "application/yaml":
		var parsed any
		if err := yaml.Unmarshal(body, &parsed); err != nil {
			return err
		}
		if body, err = json.Marshal(parsed); err != nil {
			return err
		}
		fallthrough
	case "application/json":
		if err := json.Unmarshal(body, &value); err != nil {
			return err
		}
	case "application/x-www-form-urlencoded":
		form, _ := url.ParseQuery(string(body))
		fields := jsonObject{}
		for name := range form {
			fields[name] = form.Get(name)
		}
		value = fields
	}
	return schema.Validate(value)
}

// breach says how an answer differs from the document.
func (c *contract) breach(operation string, w *httptest.ResponseRecorder) error {
	pointer := c.operations[operation] + "/responses/" + strconv.Itoa(w.Code)
	if ref, ok := c.at(pointer)["$ref"].(string); ok {
		pointer = ref
	}
	if c.at(pointer) == nil {
		return fmt.Errorf("the document has no status %d", w.Code)
	}
	for name, header := range c.at(pointer + "/headers") {
		if header.(jsonObject)["required"] == true && w.Header().Get(name) == "" {
			return fmt.Errorf("the header %s is missing", name)
		}
	}
	return c.fits(pointer, w.Header().Get("Content-Type"), w.Body.Bytes())
}

// want makes a call with the admin key, and holds the answer to the document, as it does
// a request that succeeds. It returns the answer, if that is an object.
func (c *contract) want(status int, line, body string, headers ...string) (answer jsonObject) {
	c.t.Helper()
	method, target, _ := strings.Cut(line, " ")
	r, w := httptest.NewRequest(method, "http://127.0.0.1"+target, strings.NewReader(body)), httptest.NewRecorder()
	r.Header.Set("Authorization", "Bearer "+contractKey)
	r.Header.Set("Content-Type", "application/json")
	for pair := range slices.Chunk(headers, 2) {
		r.Header.Set(pair[0], pair[1])
	}
	if length := r.Header.Get("Content-Length"); length != "" {
		r.ContentLength, _ = strconv.ParseInt(length, 10, 64)
	}
	_, pattern := c.server.mux.Handler(r)
	operation := operationOf(pattern)
	if c.operations[operation] == "" {
		c.t.Fatalf("%s: the document has no %q", line, operation)
	}
	c.server.ServeHTTP(w, r)
	if err := c.breach(operation, w); err != nil || w.Code != status {
		c.t.Errorf("%s %v: got %d, want %d: %#v\n%.600s", line, headers, w.Code, status, err, w.Body)
	}
	c.seen[fmt.Sprint(operation, " ", w.Code)] = true
	if w.Code == http.StatusOK {
		c.served[operation] = contractCall{line, body, headers}
		if err := c.fits(c.operations[operation]+"/requestBody", r.Header.Get("Content-Type"), []byte(body)); err != nil {
			c.t.Errorf("%s: the server took a request that the document does not allow: %#v", line, err)
		}
		for name := range maps.Keys(r.URL.Query()) {
			if !slices.Contains(c.parameters(operation), "query "+name) {
				c.t.Errorf("%s: the document has no parameter %s", line, name)
			}
		}
	}
	_ = json.Unmarshal(w.Body.Bytes(), &answer)
	return answer
}

// again repeats an operation's last successful call with more headers, if the document gives it the status.
func (c *contract) again(operation string, status int, query string, headers ...string) {
	c.t.Helper()
	if call, ok := c.served[operation]; ok && c.at(fmt.Sprint(c.operations[operation], "/responses/", status))["$ref"] == fmt.Sprint("#/components/responses/Error", status) {
		line, _, _ := strings.Cut(call.line, "?")
		c.want(status, line+query, call.body, slices.Concat(call.headers, headers)...)
	}
}

// operationOf names a route as the document does, where one that takes any method is a GET.
func operationOf(pattern string) string {
	if strings.HasPrefix(pattern, "/") {
		return "GET " + pattern
	}
	return pattern
}
