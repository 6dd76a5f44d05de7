package conformance

import (
	"encoding/xml"
	"fmt"
	"io"
	"slices"
)

type junitTotals struct {
	Name     string  `xml:"name,attr"`
	Tests    int     `xml:"tests,attr"`
	Failures int     `xml:"failures,attr"`
	Skipped  int     `xml:"skipped,attr"`
	Seconds  float64 `xml:"time,attr"`
}

type junitFile struct {
	XMLName xml.Name `xml:"testsuites"`
	junitTotals
	Suites []junitSuite `xml:"testsuite"`
}

type junitSuite struct {
	junitTotals
	Cases []junitCase `xml:"testcase"`
}

type junitCase struct {
	Class   string        `xml:"classname,attr"`
	Name    string        `xml:"name,attr"`
	Seconds float64       `xml:"time,attr"`
	Failure *junitMessage `xml:"failure"`
	Skipped *junitMessage `xml:"skipped"`
}

type junitMessage struct {
	Message string `xml:"message,attr"`
}

// WriteJUnit writes the report as JUnit XML, with a suite for each backend. An
// unsupported case is skipped, and a differential run is one case.
func (r *Report) WriteJUnit(w io.Writer) error {
	file := junitFile{junitTotals: junitTotals{Name: "writ conform"}}
	for _, b := range r.Backends {
		suite := junitSuite{junitTotals: junitTotals{Name: b.Name, Seconds: b.Seconds}}
		for _, result := range b.results() {
			c := junitCase{Class: b.Name + "." + result.Category, Name: result.Name, Seconds: result.Seconds}
			suite.Tests++
			switch result.Status {
			case Passed:
			case Unsupported:
				suite.Skipped, c.Skipped = suite.Skipped+1, &junitMessage{result.Capability + ": " + result.Message}
			default:
				suite.Failures, c.Failure = suite.Failures+1, &junitMessage{result.Message}
			}
			suite.Cases = append(suite.Cases, c)
		}
		file.Tests, file.Failures, file.Skipped = file.Tests+suite.Tests, file.Failures+suite.Failures, file.Skipped+suite.Skipped
		file.Seconds, file.Suites = file.Seconds+b.Seconds, append(file.Suites, suite)
	}
	text, err := xml.MarshalIndent(file, "", "  ")
	if err == nil {
		_, err = fmt.Fprintf(w, "%s%s\n", xml.Header, text)
	}
	return err
}

// results is the cases, with one more for whatever else can fail a run.
func (b *BackendReport) results() []Result {
	results := slices.Clip(b.Cases)
	if b.Random != nil {
		run := Result{Category: "random", Name: fmt.Sprintf("%d checks from seed %d", b.Passed+b.Failed, b.Random.Seed), Status: Passed, Seconds: b.Seconds}
		if d := b.Random.Disagreement; d != nil {
			run.Status, run.Message = Failed, d.Summary
		}
		results = append(results, run)
	}
	if b.Error != "" {
		results = append(results, Result{Category: "run", Name: "the run is finished and cleaned up", Status: Failed, Message: b.Error})
	} else if b.Passed+b.Failed == 0 {
		results = append(results, Result{Category: "run", Name: "some case is supported", Status: Failed, Message: "the backend refused everything"})
	}
	return results
}
