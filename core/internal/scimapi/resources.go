package scimapi

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/elimity-com/scim"
	scimerrors "github.com/elimity-com/scim/errors"
	"github.com/elimity-com/scim/filter"
	"github.com/elimity-com/scim/schema"
	"github.com/google/uuid"
	ast "github.com/scim2/filter-parser/v2"

	"github.com/writ/writ/core/internal/directory"
)

// resources is the library's handler for one kind.
type resources struct {
	*exchange
	*kind
}

func (h resources) render(r *directory.Resource) scim.Resource {
	return scim.Resource{ID: r.ID, Attributes: h.Directory.Attributes(r), Meta: scim.Meta{Created: &r.Created, LastModified: &r.Modified}}
}

func (h resources) Get(_ *http.Request, id string) (scim.Resource, error) {
	if r := h.Directory.Get(h.name, id); r != nil {
		return h.render(r), nil
	}
	return scim.Resource{}, scimerrors.ScimErrorResourceNotFound(id)
}

func (h resources) Create(r *http.Request, attributes scim.ResourceAttributes) (scim.Resource, error) {
	return h.change(r, uuid.NewString(), func() (object, error) { return attributes, nil })
}

func (h resources) Replace(r *http.Request, id string, attributes scim.ResourceAttributes) (scim.Resource, error) {
	return h.edit(r, id, func(object) (object, error) { return attributes, nil })
}

func (h resources) Delete(r *http.Request, id string) error {
	_, err := h.edit(r, id, func(object) (object, error) { return nil, nil })
	return err
}

func (h resources) Patch(r *http.Request, id string, operations []scim.PatchOperation) (scim.Resource, error) {
	h.removed = removedMembers(operations)
	return h.edit(r, id, func(attributes object) (_ object, err error) {
		for i := 0; i < len(operations) && err == nil; i++ {
			err = h.apply(attributes, operations[i])
		}
		return attributes, err
	})
}

func (h resources) edit(r *http.Request, id string, edit func(attributes object) (object, error)) (scim.Resource, error) {
	return h.change(r, id, func() (object, error) {
		old, err := h.Get(r, id)
		if err != nil {
			return nil, err
		}
		return edit(old.Attributes)
	})
}

// change gives a resource the attributes that decide returns, or for nil deletes it.
func (h resources) change(r *http.Request, id string, decide func() (object, error)) (scim.Resource, error) {
	var change directory.Change
	var refused error
	h.failure = h.Commit(r.Context(), func() (directory.Change, error) {
		var attributes object
		attributes, refused = decide()
		if refused == nil {
			delete(attributes, "password")
			change, refused = h.Directory.Put(h.name, id, attributes, h.removed, h.Now().UTC())
		}
		return change, refused
	})
	switch {
	case errors.Is(refused, directory.ErrTaken):
		h.failure = refuse(scimerrors.ScimErrorUniqueness, refused.Error())
	case errors.Is(refused, directory.ErrInvalid):
		h.failure = refuse(scimerrors.ScimErrorInvalidValue, refused.Error())
	}
	if h.failure != nil || change.Resource.Attributes == nil {
		return scim.Resource{}, h.failure
	}
	return h.render(change.Resource), nil
}

func (h resources) Search(r *http.Request, p scim.SearchParams) (scim.Page, error) {
	return h.GetAll(r, scim.ListRequestParams{Count: p.Count, StartIndex: p.StartIndex, FilterValidator: p.FilterValidator})
}

func (h resources) GetAll(_ *http.Request, p scim.ListRequestParams) (scim.Page, error) {
	page := scim.Page{Resources: []scim.Resource{}}
	h.fill(&page, p, h.render)
	return page, nil
}

// fill counts the resources that pass the filter, and adds those that fall within the page.
func (h resources) fill(page *scim.Page, p scim.ListRequestParams, render func(*directory.Resource) scim.Resource) {
	test := h.validator(p.FilterValidator)
	for _, r := range h.Directory.List(h.name, h.keyOf(test)) {
		if test != nil && !passes(*test, h.filterable(r)) {
			continue
		}
		page.TotalResults++
		if page.TotalResults >= p.StartIndex && len(page.Resources) < p.Count {
			page.Resources = append(page.Resources, render(r))
		}
	}
}

// keyOf avoids a scan for the filters that a directory sends before each resource that it provisions.
func (h resources) keyOf(v *filter.Validator) directory.Key {
	if v == nil {
		return ""
	}
	switch name, value, _ := equality(v.GetFilter()); {
	case strings.EqualFold(name, h.name.NameAttribute()):
		return directory.ByName(h.name, value)
	case strings.EqualFold(name, schema.CommonAttributeExternalID) && value != "":
		return directory.ByExternalID(h.name, value)
	}
	return ""
}

// equality takes apart a filter of the form NAME eq "TEXT".
func equality(e ast.Expression) (name, value string, ok bool) {
	if test, simple := e.(*ast.AttributeExpression); simple && test.Operator == ast.EQ && test.AttributePath.SubAttribute == nil {
		if value, ok = test.CompareValue.(string); ok {
			name = test.AttributePath.AttributeName
		}
	}
	return name, value, ok
}

// filterable returns a resource as the library's filters read one.
func (h resources) filterable(r *directory.Resource) object {
	const layout = "2006-01-02T15:04:05Z"
	attributes := h.Directory.Attributes(r)
	attributes["id"] = r.ID
	attributes["meta"] = object{"resourceType": string(r.Kind), "created": r.Created.Format(layout), "lastModified": r.Modified.Format(layout)}
	for _, extension := range h.extensions {
		inner, _ := attributes[extension.ID].(object)
		for name, value := range inner {
			attributes[extension.ID+":"+name] = value
		}
	}
	return attributes
}

// passes is the library's test, which panics on a comparison that does not suit the attribute.
func passes(v filter.Validator, resource object) (passed bool) {
	defer func() { passed = recover() == nil && passed }()
	return v.PassesFilter(resource) == nil
}

// validator returns the test of a filter, or nil for none. Unlike the library's
// own, it knows the common attributes everywhere and can read emails.value.
func (k *kind) validator(v *filter.Validator) *filter.Validator {
	if v == nil {
		return nil
	}
	whole := k.schema
	whole.Attributes = slices.Concat(whole.Attributes, schema.CommonAttributes())
	return new(filter.NewFilterValidator(k.bracketed(v.GetFilter()), whole, k.extensions...))
}

// bracketed rewrites each test of a list's sub-attribute, so that emails.value pr is emails[value pr].
func (k *kind) bracketed(e ast.Expression) ast.Expression {
	switch e := e.(type) {
	case *ast.LogicalExpression:
		return &ast.LogicalExpression{Left: k.bracketed(e.Left), Right: k.bracketed(e.Right), Operator: e.Operator}
	case *ast.NotExpression:
		return &ast.NotExpression{Expression: k.bracketed(e.Expression)}
	case *ast.AttributeExpression:
		if attribute, _, known := k.attribute(e.AttributePath); known && attribute.MultiValued() && (e.Operator != ast.PR || e.AttributePath.SubAttribute != nil) {
			outer, inner := e.AttributePath, *e
			outer.SubAttribute, inner.AttributePath = nil, ast.AttributePath{AttributeName: cmp.Or(e.AttributePath.SubAttributeName(), "value")}
			return &ast.ValuePath{AttributePath: outer, ValueFilter: &inner}
		}
	}
	return e
}

// root answers a query over every kind.
type root struct {
	*exchange
	types []scim.ResourceType
}

func (h root) GetAll(_ *http.Request, p scim.ListRequestParams) (scim.Page, error) {
	page, text, understood := scim.Page{Resources: []scim.Resource{}}, strings.TrimSpace(h.query.Get("filter")), false
	for i, k := range kinds() {
		p.FilterValidator = nil
		if text != "" {
			fits := scim.ValidateFilterForResourceTypes(text, h.types[i:i+1])
			if len(fits) == 0 {
				continue
			}
			p.FilterValidator = &fits[0].Validator
		}
		understood = true
		of := resources{h.exchange, k}
		of.fill(&page, p, func(r *directory.Resource) scim.Resource {
			rendered, schemas := of.render(r), []string{k.schema.ID}
			for _, extension := range k.extensions {
				schemas = append(schemas, extension.ID)
			}
			rendered.Attributes["schemas"] = schemas
			rendered.Attributes["meta"] = object{"resourceType": string(k.name), "location": h.BaseURL + k.endpoint() + "/" + r.ID}
			return rendered
		})
	}
	if !understood {
		return page, scimerrors.ScimErrorInvalidFilter
	}
	return page, nil
}
