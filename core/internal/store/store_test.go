package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/riverqueue/river"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/internal/testenv"
	"github.com/writ/writ/manifests"
)

const manifestText = `version: 1
system: %s
subjects:
  user:
    attributes: {s: string, i: int, u: uint, d: double, b: bool, t: timestamp, p: duration, a: ipaddress, l: list<int>, m: map<list<string>>, x: any}
conditions:
  until: {parameters: {end: int, at: int}, expression: at < end}
types:
  group:
    relations: {member: "[user]"}
  doc:
    relations: {viewer: "[user, user:*, group#member, user with until]"}
    actions: {read: {allow: [viewer]}}
policies: {viewer: {rebac: viewer}}
data: {relationships: [{subject: "user:%s", relation: viewer, resource: "doc:own"}]}
`

// everyShape has a value of each type, and each form of relationship.
const everyShape = `{"write": {
	"subjects": [{"type": "user", "id": "a\u0000b", "roles": ["r"], "attributes": {"s": "", "i": -9223372036854775808, "u": 18446744073709551615,
		"d": 0.1, "b": false, "t": "2026-03-02T21:00:00.000000001Z", "p": "1h2ns", "a": "::1", "l": [], "m": {"": ["\u0000"], "k": []},
		"x": [1, 9007199254740993, "1", {"y": true}]}}],
	"resources": [{"type": "doc", "id": "*", "path": "/a"}],
	"relationships": [
		{"subject": "user:*", "relation": "viewer", "resource": "doc:1"},
		{"subject": {"type": "user", "id": "*"}, "relation": "viewer", "resource": "doc:2"},
		{"subject": "group:g#member", "relation": "viewer", "resource": "doc:1"},
		{"subject": "user:c", "relation": "viewer", "resource": "doc:1", "condition": {"name": "until", "context": {"end": 5}}}]}}`

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t testing.TB, place string, o Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), place, o)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func manifest(t testing.TB, name, owner string) *manifests.System {
	t.Helper()
	system, err := manifests.ParseSystem("m.yaml", fmt.Appendf(nil, manifestText, name, owner))
	must(t, err)
	return system
}

func commit(t testing.TB, s *Store, c Change) Change {
	t.Helper()
	c.Time = time.Now()
	if c.Manifest != nil {
		c.System, c.PolicyVersion = c.Manifest.Name, c.Manifest.Version
	}
	must(t, s.Write(t.Context(), c.System, func(tx *Tx) error { return tx.Append(&c) }))
	return c
}

func reset(m *manifests.System) Change { return Change{Summary: Summary{Effect: Reset}, Manifest: m} }

func write(system string, data manifests.Change) Change {
	return Change{Summary: Summary{System: system, Effect: Write}, Data: data}
}

func viewer(user string) manifests.Relationship {
	return manifests.Relationship{Subject: envelope.Ref{Type: "user", ID: user}, Relation: "viewer", Resource: envelope.Ref{Type: "doc", ID: user}}
}

func sameData(t testing.TB, got, want *manifests.Dataset) {
	t.Helper()
	if d := got.Diff(want); d.Write.Len()+d.Delete.Len() > 0 {
		t.Fatalf("the data lacks %.200v and should not have %.200v", d.Write, d.Delete)
	}
}

func shapes(t testing.TB, m *manifests.System) manifests.Change {
	t.Helper()
	change, err := m.ParseChange("shapes", []byte(everyShape))
	must(t, err)
	change.Write.Relationships = append(change.Write.Relationships, viewer(strings.Repeat("\x00", envelope.MaxIDBytes)))
	return change
}

func TestEveryValueAndIDComesBackExactly(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place, m := newPlace(), manifest(t, "docs", "ann")
		s, change := open(t, place, Options{}), shapes(t, m)
		commit(t, s, reset(m))
		c := write("docs", change)
		c.Actor, c.Records = "a\x00\xff", []Record{{Kind: "note", System: "docs", Key: strings.Repeat("\x00", 1024), Value: []byte(`"\u0000"`)}}
		c = commit(t, s, c)

		state, err := open(t, place, Options{ReadOnly: true}).Load(t.Context(), nil)
		must(t, err)
		got := state.Systems[0]
		sameData(t, got.Data, m.Data.Apply(change))
		sameData(t, got.Manifest.Data, m.Data)
		if got.Manifest.Version != m.Version || got.Revision != 2 || state.Head != c.Position() || !reflect.DeepEqual(state.Records, c.Records) {
			t.Errorf("got %+v, want version %s at revision 2, the head %v and the records %v", state, m.Version, c.Position(), c.Records)
		}
	})
}

// The model is the datasets themselves, kept for every revision.
func TestAnyRevisionCanBeRebuiltOrFollowed(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		s, random := open(t, place(), Options{}), rand.New(rand.NewPCG(1, 2))
		some := func() (data manifests.Data) {
			for range random.IntN(4) {
				id := fmt.Sprint(random.IntN(6))
				data.Relationships = append(data.Relationships, viewer(id))
				data.Subjects = append(data.Subjects, manifests.Entity{
					Ref: envelope.Ref{Type: "user", ID: id}, Attributes: manifests.Attributes{{Name: "i", Value: manifests.Int(random.IntN(3))}},
				})
			}
			return data
		}
		model := []System{{}}
		for range 120 {
			next, c := model[len(model)-1], write("docs", manifests.Change{Write: some(), Delete: some()})
			switch roll := random.IntN(20); {
			case next.Manifest == nil || roll == 0:
				c.Effect, c.Manifest = Reset, manifest(t, "docs", fmt.Sprint(random.IntN(3)))
				next.Manifest, next.Data = c.Manifest, c.Manifest.Data
			case roll < 3:
				c.Effect, c.Manifest = Register, manifest(t, "docs", fmt.Sprint(random.IntN(3)))
				next.Manifest = c.Manifest
			case roll == 3:
				c.Effect, c.Data, next = Remove, manifests.Change{}, System{}
			}
			next.Data, next.Revision = next.Data.Apply(c.Data), commit(t, s, c).Revision
			model = append(model, next)
			if next.Manifest != nil && random.IntN(4) == 0 {
				must(t, s.Checkpoint(t.Context(), next))
			}
			for _, revision := range []uint64{next.Revision, random.Uint64N(next.Revision)} {
				got, err := s.SystemAt(t.Context(), "docs", revision, false)
				want := model[revision]
				if want.Manifest == nil && errors.Is(err, ErrNotFound) {
					continue
				}
				must(t, err)
				if got.Manifest.Version != want.Manifest.Version || got.Revision != revision {
					t.Fatalf("at %d: got %+v, want version %s at that revision", revision, got, want.Manifest.Version)
				}
				sameData(t, got.Data, want.Data)
			}
		}
		var at Position
		var data *manifests.Dataset
		for at.Revision < 120 {
			changes, err := s.Since(t.Context(), at)
			must(t, err)
			for _, c := range changes {
				if c.Effect == Reset {
					data = c.Manifest.Data
				}
				at, data = c.Position(), data.Apply(c.Data)
				if c.Effect != Remove {
					sameData(t, data, model[c.Revision].Data)
				}
			}
		}
	})
}

func TestACheckpointSparesTheReplay(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		s := open(t, place(), Options{})
		var many manifests.Data
		for i := range 3*partSize + 1 {
			many.Relationships = append(many.Relationships, viewer(fmt.Sprint(i)))
		}
		commit(t, s, reset(manifest(t, "docs", "ann")))
		commit(t, s, write("docs", manifests.Change{Write: many}))
		commit(t, s, write("docs", manifests.Change{Delete: many, Write: manifests.Data{Relationships: many.Relationships[:1]}}))
		before, err := s.SystemAt(t.Context(), "docs", 3, false)
		must(t, err)
		must(t, s.Checkpoint(t.Context(), before))
		after, err := s.SystemAt(t.Context(), "docs", 3, false)
		must(t, err)
		sameData(t, after.Data, before.Data)
		if !before.Overdue() || after.Replayed != 0 || Items(after.Data) != 2 {
			t.Errorf("before %+v, after %+v", before, after)
		}
	})
}

func TestConcurrentWritersLeaveNoGapAndAFailedOneLeavesNothing(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place, failed := newPlace(), errors.New("failed")
		var writers sync.WaitGroup
		for w := range 4 {
			writers.Go(func() {
				s, err := Open(t.Context(), place, Options{}) // they race to migrate, too
				if err != nil {
					t.Error(err)
					return
				}
				defer s.Close() //nolint:errcheck // the test is about what it wrote
				for i := range 10 {
					c := Change{Records: []Record{{Kind: "note", Key: fmt.Sprint(w, i), Value: []byte("1")}}}
					want := []error{nil, failed}[i%2]
					if err := s.Write(t.Context(), "", func(tx *Tx) error { return errors.Join(tx.Append(&c), want) }); !errors.Is(err, want) {
						t.Error(err)
					}
				}
			})
		}
		writers.Wait()
		changes, err := open(t, place, Options{}).Since(t.Context(), Position{})
		must(t, err)
		if len(changes) != 20 || changes[19].Revision != 20 || len(changes[19].Records) != 1 {
			t.Errorf("got %+v, want 20 changes, the last at revision 20 with one record", changes)
		}
	})
}

func TestARecordKeepsItsHistory(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		s := open(t, place(), Options{})
		for _, value := range [][]byte{[]byte("1"), nil, []byte("2"), []byte("3")} {
			commit(t, s, Change{Records: []Record{{Kind: "note", Key: "k", Value: value}}})
		}
		must(t, s.Read(t.Context(), "", func(tx *Tx) error {
			present, err := tx.Records("note")
			must(t, err)
			all, err := tx.records(`kind = $1`, "note")
			if len(present) != 1 || string(present[0].Value) != "3" || len(all) != 4 || all[1].Value != nil {
				t.Errorf("got %v and %v, want one record of the value 3, and four rows of which the second is a deletion", present, all)
			}
			return err
		}))
	})
}

func TestAPositionFromAnotherLogIsNoticed(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, place func() string) {
		s := open(t, place(), Options{})
		at := commit(t, s, Change{}).Position()
		for _, other := range []Position{{at.Revision, at.Stamp + 1}, {at.Revision + 1, at.Stamp}} {
			if _, err := s.Since(t.Context(), other); !errors.Is(err, ErrDiverged) {
				t.Errorf("%v: got %v, want %v", other, err, ErrDiverged)
			}
		}
	})
}

func TestANewerDatabaseIsRefusedAndLeftAlone(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place := newPlace()
		s := open(t, place, Options{})
		_, err := s.writer.ExecContext(t.Context(), `INSERT INTO `+versionTable+` (version_id, is_applied) VALUES (9999, true); UPDATE writ_head SET needs = 9999`)
		must(t, err)
		for _, readOnly := range []bool{false, true} {
			if _, err := Open(t.Context(), place, Options{ReadOnly: readOnly}); !errors.Is(err, ErrNewer) {
				t.Errorf("got %v, want %v", err, ErrNewer)
			}
		}
		if version, err := s.foundSchema(t.Context()); version != 9999 {
			t.Errorf("got %d, %v; want the schema version still at 9999", version, err)
		}
		if err := s.Write(t.Context(), "", func(*Tx) error { return nil }); !errors.Is(err, ErrNewer) {
			t.Errorf("a store that was already open gave %v", err)
		}
	})
}

func TestReadingCreatesNothing(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place := newPlace()
		for range 2 {
			if _, err := Open(t.Context(), place, Options{ReadOnly: true}); !errors.Is(err, ErrNoState) {
				t.Errorf("got %v, want %v", err, ErrNoState)
			}
		}
	})
}

func TestABadPlaceIsRefusedWithoutItsPassword(t *testing.T) {
	garbage := t.TempDir()
	must(t, os.WriteFile(filepath.Join(garbage, databaseFile), []byte(strings.Repeat("no database ", 100)), 0o600))
	for _, place := range []string{"mysql://u:hunter2@127.0.0.1/x", "postgres://u:hunter2%zz@127.0.0.1/x", "host=127.0.0.1 password=hunter2", garbage} {
		if _, err := Open(t.Context(), place, Options{}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want an error without the password", place, err)
		}
	}
}

func TestAnAddressHasNoPassword(t *testing.T) {
	if got, err := Address("postgres://u:hunter2@127.0.0.1/x?password=hunter2&sslmode=require"); got != "postgres://u@127.0.0.1/x?sslmode=require" {
		t.Errorf("got %q, %v; want the URL without either password", got, err)
	}
}

func TestAFolderHasOneHub(t *testing.T) {
	place := t.TempDir()
	release, err := Claim(t.Context(), place)
	must(t, err)
	if _, err := Claim(t.Context(), place); !errors.Is(err, ErrClaimed) {
		t.Errorf("got %v, want %v", err, ErrClaimed)
	}
	release()
	release, err = Claim(t.Context(), place)
	must(t, err)
	release()
}

func TestOneSystemsRowsAreKeptFromAnother(t *testing.T) {
	owner := func(t *testing.T) string {
		place := testenv.Database(t)
		return testenv.EditURL(t, place, func(u *url.URL) {
			name := u.Query().Get("search_path")
			testenv.SQL(t, place, "CREATE ROLE "+name+" LOGIN PASSWORD 'p'", "ALTER SCHEMA "+name+" OWNER TO "+name)
			t.Cleanup(func() { testenv.SQL(t, place, "REASSIGN OWNED BY "+name+" TO CURRENT_USER", "DROP ROLE "+name) })
			u.User = url.UserPassword(name, "p")
		})
	}
	for user, place := range map[string]func(*testing.T) string{"owner": owner, "superuser": func(t *testing.T) string { return testenv.Database(t) }} {
		t.Run(user, func(t *testing.T) {
			s := open(t, place(t), Options{})
			for _, name := range []string{"mine", "theirs"} {
				c := reset(manifest(t, name, "ann"))
				c.Records = []Record{{Kind: "note", System: name, Value: []byte("1")}}
				c = commit(t, s, c)
				must(t, s.Pushing(t.Context(), Push{name, "b", c.PolicyVersion, c.Revision}, false, func(context.Context, Turn) error { return nil }))
			}
			tables, err := texts(t.Context(), s.reader, `SELECT table_name FROM information_schema.columns WHERE table_schema = current_schema() AND column_name = 'system'`)
			must(t, err)
			if len(tables) < 4 {
				t.Fatalf("got %v, want at least 4 tables", tables)
			}
			for _, table := range tables {
				must(t, s.Read(t.Context(), "mine", func(tx *Tx) error {
					return tx.Query(func(rows *sql.Rows) error {
						var system string
						if err := rows.Scan(&system); err != nil || system != "mine" {
							t.Errorf("%s shows %q: %v", table, system, err)
						}
						return nil
					}, `SELECT system FROM `+table)
				}))
			}
			theirs := write("theirs", manifests.Change{})
			if err := s.Write(t.Context(), "mine", func(tx *Tx) error { return tx.Append(&theirs) }); err == nil || !strings.Contains(err.Error(), "row-level security") {
				t.Errorf("got %v, want an error from row-level security", err)
			}
		})
	}
}

func TestAPushNeverUndoesALaterOne(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place, m := newPlace(), manifest(t, "docs", "ann")
		s, other := open(t, place, Options{}), open(t, place, Options{})
		expect := func(ctx context.Context, version string, revision uint64, want Turn) {
			t.Helper()
			must(t, s.Pushing(ctx, Push{"docs", "b", version, revision}, false, func(_ context.Context, got Turn) error {
				if locked, err := other.locked(ctx, "push docs b"); got != want || !locked {
					t.Errorf("revision %d: got %d, want %d; locked: %t, %v", revision, got, want, locked, err)
				}
				return nil
			}))
		}
		ctx := t.Context()
		commit(t, s, reset(m))
		commit(t, s, write("docs", manifests.Change{}))
		expect(ctx, m.Version, 1, Replace)
		expect(ctx, m.Version, 2, Advance)
		expect(ctx, m.Version, 2, Repeat)
		expect(ctx, m.Version, 1, Behind)
		expect(ctx, "", 0, Behind)

		next := manifest(t, "docs", "bo")
		held, release, err := other.LockSystem(ctx, "docs")
		must(t, err)
		expect(ctx, m.Version, 2, Behind)
		expect(held, next.Version, 2, Replace)
		release()
		commit(t, s, reset(next))
		expect(ctx, m.Version, 2, Behind)
		expect(ctx, next.Version, 3, Advance)
	})
}

type noteJob struct{ Text string }

func (noteJob) Kind() string { return "note" }

// work runs a store's jobs until the test ends, and returns their texts. Each fails once.
func work(t *testing.T, place string) <-chan string {
	workers, done := river.NewWorkers(), make(chan string, 10)
	river.AddWorker(workers, river.WorkFunc(func(_ context.Context, job *river.Job[noteJob]) error {
		if job.Attempt == 1 {
			return errors.New("not yet")
		}
		done <- job.Args.Text
		return nil
	}))
	s := open(t, place, Options{Workers: workers})
	var working sync.WaitGroup
	working.Go(func() { s.Work(t.Context()) })
	t.Cleanup(working.Wait)
	return done
}

func TestAJobRunsOnlyIfItsChangeCommits(t *testing.T) {
	testenv.EachState(t, func(t *testing.T, newPlace func() string) {
		place := newPlace()
		s := open(t, place, Options{})
		_ = s.Write(t.Context(), "docs", func(tx *Tx) error { return errors.Join(tx.Enqueue(noteJob{"dropped"}, nil), errors.New("no")) })
		must(t, s.Write(t.Context(), "docs", func(tx *Tx) error { return tx.Enqueue(noteJob{"kept"}, nil) }))
		var jobs int
		must(t, s.reader.QueryRowContext(t.Context(), `SELECT count(*) FROM river_job`).Scan(&jobs))
		if got := <-work(t, place); got != "kept" || jobs != 1 {
			t.Errorf("got %q of %d jobs, want \"kept\" of 1", got, jobs)
		}
	})
}

func FuzzAPartThatIsReadIsWrittenTheSame(f *testing.F) {
	seed, err := encodePart(shapes(f, manifest(f, "docs", "ann")).Write, false)
	must(f, err)
	for _, body := range []string{seed, `{"v":1}`, `{"v":2}`, `{"v":1,"conditions":{"3":{"name":"x"}}}`} {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		data, deleting, err := decodePart(body)
		if err != nil || deleting {
			return
		}
		text, err := encodePart(data, false)
		must(t, err)
		again, _, err := decodePart([]byte(text))
		must(t, err)
		if !reflect.DeepEqual(again, data) {
			t.Errorf("%v became %v", data, again)
		}
	})
}
