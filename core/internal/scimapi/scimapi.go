// Package scimapi serves a directory over SCIM 2.0. The library routes and
// validates. This package reads the directories' dialects before it, and applies
// patches and attribute selection, which the library leaves to its user.
package scimapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/elimity-com/scim/optional"
	"github.com/elimity-com/scim/schema"

	"github.com/writ/writ/core/internal/directory"
)

// Limits on a request.
const (
	maxBodyBytes   = 8 << 20
	maxResults     = 1000
	maxOperations  = 10_000
	maxFilterBytes = 4096
	// maxBrackets bounds the nesting of a filter, since its parser backtracks.
	maxBrackets = 6
)

// versionPrefix is dropped from a path by the library, once. It is always given one
// to drop, so that it routes by the same path as the body was read for.
const versionPrefix = "/v2"

type object = directory.Object

// Commit calls decide while no other change can be made, and stores the change that it returns.
type Commit func(ctx context.Context, decide func() (directory.Change, error)) error

// A kind is a resource type with its schemas.
type kind struct {
	name       directory.Kind
	schema     schema.Schema
	extensions []schema.Schema
}

var kinds = sync.OnceValue(func() []*kind {
	return []*kind{
		{directory.User, schema.CoreUserSchema(), []schema.Schema{schema.ExtensionEnterpriseUser()}},
		{directory.Group, schema.CoreGroupSchema(), nil},
	}
})

func (k *kind) endpoint() string { return "/" + string(k.name) + "s" }

// Endpoint is one issuer's directory, as one request reaches it.
type Endpoint struct {
	Directory *directory.Directory
	Commit    Commit
	Now       func() time.Time
	// Authorized, when set, says why a request's caller may no longer make it, if that is so.
	Authorized func(context.Context) error
	// BaseURL is what the paths of resources are under.
	BaseURL string
}

// Serve answers a request for a path such as /Users/ID.
func (e Endpoint) Serve(w http.ResponseWriter, r *http.Request, path string) {
	path = "/" + strings.Trim(path, "/")
	if rest, versioned := strings.CutPrefix(path+"/", versionPrefix+"/"); versioned {
		path = "/" + strings.TrimSuffix(rest, "/")
	}
	first, _, _ := strings.Cut(path[1:], "/")
	if slices.Contains([]string{"Schemas", "ResourceTypes", "ServiceProviderConfig"}, first) && r.Method != http.MethodGet {
		w.Header().Set("Allow", http.MethodGet)
		WriteError(w, http.StatusMethodNotAllowed, "this can only be read")
		return
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if e.Authorized != nil {
		if err := e.Authorized(r.Context()); err != nil {
			WriteError(w, http.StatusUnauthorized, err.Error())
			return
		}
	}
	if err != nil {
		WriteError(w, http.StatusRequestEntityTooLarge, "the body is cut short, or larger than "+strconv.Itoa(maxBodyBytes)+" bytes")
		return
	}
	x := &exchange{Endpoint: e, query: r.URL.Query(), header: http.Header{}, status: http.StatusOK}
	if body, err = x.read(r.Method, path, body); err == nil {
		inner := r.Clone(r.Context())
		inner.URL, inner.Body = &url.URL{Path: versionPrefix + path, RawQuery: r.URL.RawQuery}, io.NopCloser(bytes.NewReader(body))
		err = x.run(inner)
	}
	if refused, ok := errors.AsType[scimerrors.ScimError](err); ok {
		writeError(w, refused)
		return
	} else if err != nil {
		w.Header().Set("Retry-After", "1")
		WriteError(w, http.StatusServiceUnavailable, err.Error())
		return
	}
	maps.Copy(w.Header(), x.header)
	w.WriteHeader(x.status)
	_, _ = w.Write(x.selected()) // a caller that has gone cannot be told so
}

// WriteError sends an error in SCIM's form.
func WriteError(w http.ResponseWriter, status int, detail string) {
	writeError(w, scimerrors.ScimError{Status: status, Detail: detail})
}

func writeError(w http.ResponseWriter, e scimerrors.ScimError) {
	w.Header().Set("Content-Type", "application/scim+json")
	w.WriteHeader(e.Status)
	_ = json.NewEncoder(w).Encode(e) // a caller that has gone cannot be told so
}

func refuse(as scimerrors.ScimError, detail string) scimerrors.ScimError {
	as.Detail = detail
	return as
}

// An exchange is one request, and the library's answer to it.
type exchange struct {
	Endpoint
	// query has attributes, excludedAttributes and filter, from a search's body too.
	query url.Values
	// failure is why a change was not stored. The library has no status for that.
	failure error
	// removed are the members whom a patch takes out by name.
	removed []string

	header http.Header
	status int
	body   bytes.Buffer
}

func (x *exchange) Header() http.Header            { return x.header }
func (x *exchange) WriteHeader(status int)         { x.status = status }
func (x *exchange) Write(text []byte) (int, error) { return x.body.Write(text) }

// read returns a request's body as the library takes it.
func (x *exchange) read(method, path string, body []byte) (_ []byte, err error) {
	var request object
	if method == http.MethodPost || method == http.MethodPut || method == http.MethodPatch {
		if request, err = readObject(body); err != nil {
			return nil, refuse(scimerrors.ScimErrorInvalidSyntax, err.Error())
		}
	}
	i := slices.IndexFunc(kinds(), func(k *kind) bool { return strings.HasPrefix(path+"/", k.endpoint()+"/") })
	switch {
	case request == nil:
	case method == http.MethodPost && strings.HasSuffix(path, "/.search"):
		for _, name := range []string{"attributes", "excludedAttributes", "filter"} {
			value := member(request, name)
			if text, isText := value.(string); isText {
				x.query.Add(name, text)
			}
			for _, item := range listOf(value) {
				if text, isText := item.(string); isText && name != "filter" {
					x.query.Add(name, text)
				}
			}
		}
	case i < 0:
	case method == http.MethodPatch:
		request, err = kinds()[i].normalizePatch(request)
	default:
		err = kinds()[i].normalizeResource(request)
	}
	if slices.ContainsFunc(x.query["filter"], tooComplex) {
		err = refuse(scimerrors.ScimErrorInvalidFilter, "the filter is too long, or nests too deep")
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(request)
}

func tooComplex(filter string) bool {
	return len(filter) > maxFilterBytes || strings.Count(filter, "(")+strings.Count(filter, "[") > maxBrackets
}

func (x *exchange) run(r *http.Request) error {
	var types []scim.ResourceType
	for _, k := range kinds() {
		t := scim.ResourceType{
			ID: optional.NewString(string(k.name)), Name: string(k.name), Description: k.schema.Name, Endpoint: k.endpoint(), Schema: k.schema, Handler: resources{x, k},
		}
		for _, extension := range k.extensions {
			t.SchemaExtensions = append(t.SchemaExtensions, scim.SchemaExtension{Schema: extension})
		}
		types = append(types, t)
	}
	// The library writes a URI that is not set as "", which is no URI.
	protocol, bearer := optional.NewString("https://www.rfc-editor.org/info/rfc7644"), optional.NewString("https://www.rfc-editor.org/info/rfc6750")
	server, err := scim.NewServer(&scim.ServerArgs{ResourceTypes: types, ServiceProviderConfig: &scim.ServiceProviderConfig{
		MaxResults: maxResults, SupportFiltering: true, SupportPatch: true, DocumentationURI: protocol,
		AuthenticationSchemes: []scim.AuthenticationScheme{{
			Type: scim.AuthenticationTypeOauthBearerToken, Name: "Key", Description: "One of the hub's admin keys, as a bearer token.", Primary: true,
			SpecURI: bearer, DocumentationURI: bearer,
		}},
	}}, scim.WithBaseURL(x.BaseURL), scim.WithRootQueryHandler(root{x, types}))
	if err == nil {
		server.ServeHTTP(x, r)
	}
	return cmp.Or(err, x.failure)
}
