package console

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/writ/writ/manifests/document"
)

const (
	maxReportBytes = 8 << 20
	// These bound the table, which has a cell for every pair.
	mostBackends, mostCategories = 32, 256
)

// caseCounts counts some cases of the report that "writ conform --json" prints.
type caseCounts struct {
	Name                        string
	Passed, Failed, Unsupported uint
}

type backendRun struct {
	caseCounts
	Evaluator, Error string
	Seconds          float64
	Categories       []caseCounts
	Cases            []struct{ Category, Name, Status, Capability, Message string }
	// Random is set for a differential run, which counts checks and has no categories.
	Random *struct{ Seed uint64 }
}

// A matrix is a report, with its categories as rows.
type matrix struct {
	Version  int
	Backends []backendRun

	Rows []matrixRow `json:"-"`
	// Exceptions counts the cases that did not pass.
	Exceptions int       `json:"-"`
	Source     string    `json:"-"`
	Time       time.Time `json:"-"`
}

// A matrixRow has a cell for each backend, which is nil where the category was not run.
type matrixRow struct {
	Name  string
	Cells []*caseCounts
}

func readMatrix(name string, from io.Reader) (*matrix, error) {
	text, err := io.ReadAll(io.LimitReader(from, maxReportBytes+1))
	if err == nil && len(text) > maxReportBytes {
		err = fmt.Errorf("it is larger than %d bytes", maxReportBytes)
	}
	if err == nil {
		text, err = document.Text(name, text)
	}
	m := &matrix{Source: name}
	if err == nil {
		err = json.Unmarshal(text, m)
	}
	if err == nil {
		err = m.fill()
	}
	if err != nil {
		return nil, fmt.Errorf("the file %.80q is not a report of writ conform --json: %w", name, err)
	}
	return m, nil
}

func (m *matrix) fill() error {
	if m.Version != 1 || len(m.Backends) == 0 || len(m.Backends) > mostBackends {
		return fmt.Errorf("it must have version 1, and from 1 to %d backends", mostBackends)
	}
	for column, run := range m.Backends {
		if run.Name == "" {
			return errors.New("a backend has no name")
		}
		for _, category := range run.Categories {
			i := slices.IndexFunc(m.Rows, func(r matrixRow) bool { return r.Name == category.Name })
			if i < 0 {
				i, m.Rows = len(m.Rows), append(m.Rows, matrixRow{category.Name, make([]*caseCounts, len(m.Backends))})
			}
			m.Rows[i].Cells[column] = &category
			if len(m.Rows) > mostCategories {
				return fmt.Errorf("it has more than %d categories", mostCategories)
			}
		}
		for _, one := range run.Cases {
			if one.Status != "passed" {
				m.Exceptions++
			}
		}
	}
	return nil
}

type conformanceView struct {
	// Matrix is nil when there is no report.
	Matrix   *matrix
	Uploaded bool
	Problem  string
}

func (c *Console) conformance(v *visit) error {
	var page conformanceView
	status := http.StatusOK
	if v.r.Method == http.MethodPost {
		if err := c.upload(v); err != nil {
			status, page.Problem = http.StatusBadRequest, err.Error()
		}
	}
	page.Matrix = c.uploaded.Load()
	if page.Matrix != nil {
		page.Uploaded = true
	} else if path := c.settings.Conformance; path != "" {
		var err error
		if page.Matrix, err = loadMatrix(path); err != nil && page.Problem == "" {
			page.Problem = err.Error()
		}
	}
	return c.render(v, status, "conformance", "Conformance", page)
}

func (c *Console) upload(v *visit) error {
	if v.field("forget") != "" {
		c.uploaded.Store(nil)
		return nil
	}
	file, header, err := v.r.FormFile("report")
	if err != nil {
		return errors.New("choose a file to upload")
	}
	defer file.Close() //nolint:errcheck // it is in memory
	m, err := readMatrix(header.Filename, file)
	if err != nil {
		return err
	}
	m.Time = time.Now()
	c.uploaded.Store(m)
	return nil
}

func loadMatrix(path string) (*matrix, error) {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("there is no file at %s, which console.conformance names", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	m, err := readMatrix(filepath.Base(path), file)
	if err != nil {
		return nil, err
	}
	m.Time = info.ModTime()
	return m, nil
}
