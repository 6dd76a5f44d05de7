package store

import (
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/rivertype"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	exportName    = "writ-state"
	exportVersion = 1
	// maxLine is above the largest part that a manifest or a write can give.
	maxLine = 1 << 30
)

// A line of an export is its header, a row, a job, or last the SHA-256 of all before it.
type line struct {
	Format  string `json:"format,omitzero"`
	Version int    `json:"version,omitzero"`
	Schema  int64  `json:"schema,omitzero"`

	Table string                    `json:"table,omitzero"`
	Row   map[string]jsontext.Value `json:"row,omitempty"`

	Job *job `json:"job,omitzero"`

	SHA256 string `json:"sha256,omitzero"`
}

// A job is one that has yet to finish.
type job struct {
	Kind        string         `json:"kind"`
	Args        jsontext.Value `json:"args"`
	Queue       string         `json:"queue"`
	Priority    int            `json:"priority"`
	MaxAttempts int            `json:"max_attempts"`
	ScheduledAt time.Time      `json:"scheduled_at"`
}

type jobArgs struct{ *job }

func (a jobArgs) Kind() string                 { return a.job.Kind }
func (a jobArgs) MarshalJSON() ([]byte, error) { return a.Args, nil }

// exported lists the tables that an export holds. The others say where a database or an engine has got to.
func (tx *Tx) exported() ([]string, error) {
	tables, err := tx.store.tables(tx.ctx, tx.sql)
	return slices.DeleteFunc(tables, func(table string) bool {
		return table == versionTable || table == "writ_head" || table == "writ_pushes"
	}), err
}

// Export writes a consistent snapshot of the whole state as JSON Lines, and returns its revision.
func (s *Store) Export(ctx context.Context, w io.Writer) (revision uint64, err error) {
	buffered, digest := bufio.NewWriter(w), sha256.New()
	out := io.MultiWriter(buffered, digest)
	write := func(l line) error {
		text, err := json.Marshal(l, json.Deterministic(true))
		if err == nil {
			_, err = out.Write(append(text, '\n'))
		}
		return err
	}
	err = s.Read(ctx, "", func(tx *Tx) error {
		tx.watchdog.Stop() // the reader sets the pace
		revision = tx.Head.Revision
		tables, err := tx.exported()
		if err != nil {
			return err
		}
		if err := write(line{Format: exportName, Version: exportVersion, Schema: s.schema}); err != nil {
			return err
		}
		for _, table := range tables {
			if err := tx.exportTable(table, write); err != nil {
				return fmt.Errorf("export %s: %w", table, err)
			}
		}
		return tx.exportJobs(write)
	})
	if err == nil {
		err = write(line{SHA256: hex.EncodeToString(digest.Sum(nil))})
	}
	if err == nil {
		err = buffered.Flush()
	}
	return revision, err
}

func quoted(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

func (tx *Tx) exportTable(table string, write func(line) error) error {
	return tx.Query(func(rows *sql.Rows) error {
		columns, err := rows.Columns()
		if err != nil {
			return err
		}
		cells := make([]any, len(columns))
		for i := range cells {
			cells[i] = new(any)
		}
		if err := rows.Scan(cells...); err != nil {
			return err
		}
		l := line{Table: table, Row: map[string]jsontext.Value{}}
		for i, column := range columns {
			if l.Row[column], err = json.Marshal(cells[i]); err != nil {
				return err
			}
		}
		return write(l)
	}, `SELECT * FROM `+quoted(table))
}

func (tx *Tx) exportJobs(write func(line) error) error {
	params := river.NewJobListParams().First(1000).States(
		rivertype.JobStateAvailable, rivertype.JobStatePending, rivertype.JobStateRetryable, rivertype.JobStateRunning, rivertype.JobStateScheduled,
	)
	for {
		page, err := tx.store.jobs.JobListTx(tx.ctx, tx.sql, params)
		if err != nil || len(page.Jobs) == 0 {
			return err
		}
		for _, j := range page.Jobs {
			if err := write(line{Job: &job{j.Kind, j.EncodedArgs, j.Queue, j.Priority, j.MaxAttempts, j.ScheduledAt}}); err != nil {
				return err
			}
		}
		params = params.After(page.LastCursor)
	}
}

// Import fills an empty state from an export, all at once or not at all, and returns its revision.
func (s *Store) Import(ctx context.Context, r io.Reader) (revision uint64, err error) {
	err = s.Write(ctx, "", func(tx *Tx) error {
		tx.watchdog.Stop() // the writer sets the pace
		if tx.Head.Revision > 0 {
			return fmt.Errorf("the state is not empty, but at revision %d: import into a new folder or database", tx.Head.Revision)
		}
		tables, err := tx.exported()
		if err != nil {
			return err
		}
		err = readExport(r, s.schema, func(l line) error {
			if j := l.Job; j != nil {
				return tx.Enqueue(jobArgs{j}, &river.InsertOpts{Queue: j.Queue, Priority: j.Priority, MaxAttempts: j.MaxAttempts, ScheduledAt: j.ScheduledAt})
			}
			if !slices.Contains(tables, l.Table) {
				return fmt.Errorf("there is no table %.80q", l.Table)
			}
			return tx.importRow(l)
		})
		if err != nil {
			return err
		}
		var stamp int64
		if err := tx.scan([]any{&revision, &stamp}, `SELECT revision, stamp FROM writ_changes ORDER BY revision DESC LIMIT 1`); err != nil {
			return err
		}
		return tx.Exec(`UPDATE writ_head SET revision = $1, stamp = $2`, revision, stamp)
	})
	return revision, err
}

// readExport calls use for each row and job. Only when it returns nil were they all there, and intact.
func readExport(r io.Reader, schema int64, use func(line) error) error {
	// Windows PowerShell saves what a command prints as UTF-16.
	lines, digest := bufio.NewScanner(transform.NewReader(r, unicode.BOMOverride(transform.Nop))), sha256.New()
	lines.Buffer(nil, maxLine)
	number, begun, complete := 0, false, false
	for lines.Scan() {
		text := bytes.TrimSpace(bytes.TrimPrefix(lines.Bytes(), []byte("\ufeff")))
		number++
		if len(text) == 0 {
			continue
		}
		var l line
		err := json.Unmarshal(text, &l)
		switch {
		case !begun && bytes.ContainsRune(text, '\r'):
			return errors.New("the file's lines end in a lone CR: save it with LF or CRLF")
		case !begun && (err != nil || l.Format != exportName):
			return errors.New("the file is not an export: make one with writ state export")
		case !begun && (l.Version > exportVersion || l.Schema > schema):
			return fmt.Errorf("%w: upgrade Writ to import it", ErrNewer)
		case !begun, err != nil:
			begun = true
		case complete:
			err = errors.New("there is more after the export's end")
		case l.SHA256 != "":
			complete = true
			if l.SHA256 != hex.EncodeToString(digest.Sum(nil)) {
				err = errors.New("the export was changed or damaged: its checksum is wrong")
			}
		default:
			err = use(l)
		}
		if err != nil {
			return fmt.Errorf("line %d: %w", number, err)
		}
		digest.Write(text)
		digest.Write([]byte{'\n'})
	}
	if err := lines.Err(); err != nil || complete {
		return err
	}
	return errors.New("the export is cut short: make it again")
}

func (tx *Tx) importRow(l line) error {
	var names, marks []string
	var cells []any
	for i, column := range slices.Sorted(maps.Keys(l.Row)) {
		var cell any
		var err error
		switch raw := l.Row[column]; raw.Kind() {
		case '0':
			cell, err = strconv.ParseInt(string(raw), 10, 64)
		case '"', 'n':
			err = json.Unmarshal(raw, &cell)
		default:
			err = errors.New("it is neither text nor a number")
		}
		if err != nil {
			return fmt.Errorf("column %.80q: %w", column, err)
		}
		names, marks, cells = append(names, quoted(column)), append(marks, "$"+strconv.Itoa(i+1)), append(cells, cell)
	}
	return tx.Exec(fmt.Sprintf(`INSERT INTO %s (%s) VALUES (%s)`, quoted(l.Table), strings.Join(names, ", "), strings.Join(marks, ", ")), cells...)
}
