// Package cases reads the conformance suite's case files, and packs the cases
// that can share a manifest into groups. docs/engines/conformance.md gives the format.
package cases

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/writ/writ/adapters"
	"github.com/writ/writ/envelope"
)

// An Object is a JSON object.
type Object = map[string]any

// A Group is cases that are run on one registered system.
type Group struct {
	Manifest Object
	Cases    []Case
}

// A Case is one named behaviour. Its own Step comes first, and then those of Then.
type Case struct {
	Category string `json:"-"`
	Name     string `json:"name"`
	// Add is merged into the manifest, with lists joined.
	Add Object `json:"add"`
	// MayFail lists the failures that the design lets an engine give in place of an answer.
	MayFail []adapters.Failure `json:"may_fail"`
	// Fault names what is done to the backend, and Failure how its checks must then fail.
	Fault   string           `json:"fault"`
	Failure adapters.Failure `json:"failure"`
	Step
	Then []Step `json:"then"`
}

// Steps returns the case's steps in order.
func (c *Case) Steps() []*Step {
	steps := []*Step{&c.Step}
	for i := range c.Then {
		steps = append(steps, &c.Then[i])
	}
	return steps
}

// A Change is made to the system. Write and Delete are one atomic change to its
// data. Reload is merged into its manifest, in which null removes a key.
type Change struct {
	Write  Object `json:"write,omitempty"`
	Delete Object `json:"delete,omitempty"`
	Reload Object `json:"reload,omitempty"`
	// Remove unregisters the system, and registers its manifest anew.
	Remove bool `json:"remove,omitzero"`
}

// IsZero reports whether there is nothing to change.
func (c Change) IsZero() bool {
	return c.Write == nil && c.Delete == nil && c.Reload == nil && !c.Remove
}

// A Step makes a change, and then asks.
type Step struct {
	Change
	// Policy is what True, False and Unknown are about, here and in later steps.
	Policy Object `json:"policy"`
	// Rule is the action that Allow and Deny ask about unless they name another, here and in later steps.
	Rule Object `json:"rule"`

	True    []Check `json:"true"`
	False   []Check `json:"false"`
	Unknown []Check `json:"unknown"`
	Allow   []Check `json:"allow"`
	Deny    []Check `json:"deny"`

	// Batch asks all the checks in one call, and Callers asks them from that many goroutines.
	Batch   bool `json:"batch"`
	Callers int  `json:"callers"`
	// During is made while the callers ask.
	During []Change `json:"during"`

	// Checks is all five lists, each check with its action and its effect.
	Checks []Check `json:"-"`
}

// A Check is a request, and what its envelope must say.
type Check struct {
	Who  string `json:"who"`
	Does string `json:"does"`
	On   string `json:"on"`
	// Subject, Action and Resource are the request's properties.
	Subject  Object               `json:"subject"`
	Action   Object               `json:"action"`
	Resource Object               `json:"resource"`
	Context  Object               `json:"context"`
	Caring   *envelope.Descriptor `json:"caring"`
	Explain  bool                 `json:"explain"`
	Now      time.Time            `json:"now"`

	// Refused is the reason for which the hub must deny without asking an engine.
	Refused string `json:"refused"`
	// Matched is all that matched_policies may name.
	Matched []string `json:"matched"`
	// Envelope is a part of the envelope that must come.
	Envelope Object `json:"envelope"`

	Expect envelope.Effect `json:"-"`
	// Why says what the effect shows, where the action is made for a policy.
	Why string `json:"-"`
}

// UnmarshalJSON also reads the short forms "WHO", "WHO ON" and "WHO DOES ON".
func (c *Check) UnmarshalJSON(text []byte) error {
	var short string
	if json.Unmarshal(text, &short) != nil {
		type plain Check
		return decode(text, (*plain)(c))
	}
	switch words := strings.Fields(short); len(words) {
	case 1:
		c.Who = words[0]
	case 2:
		c.Who, c.On = words[0], words[1]
	case 3:
		c.Who, c.Does, c.On = words[0], words[1], words[2]
	default:
		return fmt.Errorf("the check %q is not one to three words", short)
	}
	return nil
}

// Request returns the check's request to a system.
func (c *Check) Request(system string) envelope.Request {
	subjectType, subject, _ := strings.Cut(c.Who, ":")
	resourceType, resource, _ := strings.Cut(c.On, ":")
	return envelope.Request{
		System: system, Context: c.Context, Caring: c.Caring, Explain: c.Explain,
		Subject:  envelope.Subject{Type: subjectType, ID: subject, Properties: c.Subject},
		Action:   envelope.Action{Name: c.Does, Properties: c.Action},
		Resource: envelope.Resource{Type: resourceType, ID: resource, Properties: c.Resource},
	}
}
