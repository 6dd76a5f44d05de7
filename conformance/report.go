package conformance

import (
	"fmt"
	"slices"
	"time"
)

// Status is how a case came out.
type Status string

// The three statuses.
const (
	Passed Status = "passed"
	Failed Status = "failed"
	// Unsupported means that the backend refused an action of the case when it
	// was loaded, and answered the case's other checks correctly.
	Unsupported Status = "unsupported"
)

// Counts are of cases. In a differential run, Passed and Failed count checks,
// and Unsupported the actions that were refused.
type Counts struct {
	Passed      int `json:"passed"`
	Failed      int `json:"failed"`
	Unsupported int `json:"unsupported"`
}

func (c *Counts) count(s Status) {
	switch s {
	case Passed:
		c.Passed++
	case Unsupported:
		c.Unsupported++
	default:
		c.Failed++
	}
}

// Report is what "writ conform --json" prints.
type Report struct {
	// Version is that of the format, 1. Later releases may add fields.
	Version int `json:"version"`
	Counts
	Backends []BackendReport `json:"backends"`
}

// NewReport sums up the runs of several backends.
func NewReport(backends ...BackendReport) Report {
	r := Report{Version: 1, Backends: backends}
	for _, b := range backends {
		r.Passed, r.Failed, r.Unsupported = r.Passed+b.Passed, r.Failed+b.Failed, r.Unsupported+b.Unsupported
	}
	return r
}

// OK reports whether every backend ran, passed something and failed nothing.
func (r *Report) OK() bool {
	return len(r.Backends) > 0 && !slices.ContainsFunc(r.Backends, func(b BackendReport) bool { return b.Error != "" || b.Failed > 0 || b.Passed == 0 })
}

// BackendReport is one backend's run: of the suite, or with Random set a differential one.
type BackendReport struct {
	Name      string `json:"name"`
	Evaluator string `json:"evaluator"`
	Counts
	// Error says why the run could not be finished.
	Error   string  `json:"error,omitempty"`
	Seconds float64 `json:"seconds"`
	// Capabilities counts what is unsupported, by what the backend declared that it lacks.
	Capabilities map[string]int `json:"missing_capabilities,omitempty"`
	// Categories is the backend's column of the matrix.
	Categories []Category    `json:"categories,omitempty"`
	Cases      []Result      `json:"cases,omitempty"`
	Random     *RandomReport `json:"random,omitempty"`
}

// Category is one cell of the matrix.
type Category struct {
	Name string `json:"name"`
	Counts
}

// Result is how one case came out.
type Result struct {
	Category string `json:"category"`
	Name     string `json:"name"`
	Status   Status `json:"status"`
	// Capability is what the backend lacks, for an unsupported case.
	Capability string `json:"capability,omitempty"`
	Message    string `json:"message,omitempty"`
	// Checks is how many were asked. Declined is how many of them the backend
	// failed where the case lets it, such as on an integer that it cannot hold.
	Checks   int `json:"checks"`
	Declined int `json:"declined,omitzero"`
	// Injected lists where a fault was injected: adapter, wire or process.
	Injected []string `json:"injected,omitempty"`
	Seconds  float64  `json:"seconds"`
}

func (b *BackendReport) add(r Result) {
	i := slices.IndexFunc(b.Categories, func(c Category) bool { return c.Name == r.Category })
	if i < 0 {
		i, b.Categories = len(b.Categories), append(b.Categories, Category{Name: r.Category})
	}
	b.Cases = append(b.Cases, r)
	b.Categories[i].count(r.Status)
	if r.Status == Unsupported {
		b.lacks(r.Capability)
	} else {
		b.count(r.Status)
	}
}

func (b *BackendReport) lacks(capability string) {
	if b.Capabilities == nil {
		b.Capabilities = map[string]int{}
	}
	b.Capabilities[capability]++
	b.Unsupported++
}

// finish records the run's time and its error, which it puts under the backend's name.
func (b *BackendReport) finish(start time.Time, err *error) {
	b.Seconds = secondsSince(start)
	if *err != nil {
		b.Error, *err = (*err).Error(), fmt.Errorf("conformance of %s: %w", b.Name, *err)
	}
}

func secondsSince(start time.Time) float64 { return float64(time.Since(start).Milliseconds()) / 1000 }
