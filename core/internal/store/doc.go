// Package store keeps a deployment's state in SQLite or PostgreSQL.
//
// The state is one log of changes. Each takes the next revision while it holds
// the single row of writ_head, so revisions have no gaps and are committed in
// order. A hub calls Load once, and then Since to follow the log. A system's data
// is the replay of its changes from the latest Checkpoint.
//
// Project roles are data in that log. The writ_role_* tables hold them a second
// time, as a graph whose triggers enforce separation of duty, and their history.
//
// # Extending it
//
// A Record is a JSON value under a kind, a system and a key. It needs no table of its own: put it in Change.Records,
// and it reaches every replica in revision order, keeps its history, and is exported. In package core, add the kind to
// the changelog.Followers that Hub.wire returns, and write it with changelog.Log.Commit.
//
// For a table, add a migration with the same number to both folders under
// migrations. Name the table writ_*, use only TEXT and BIGINT columns, and make
// foreign keys DEFERRABLE INITIALLY DEFERRED: Export and Import then move it with
// no more code, in the order of table names. TEXT cannot hold NUL, nor an index
// more than 2 KB, so index an id by its Digest. If the table has a system column,
// end the PostgreSQL migration with SELECT writ_confine('writ_name'). A migration
// that changes rows must first SET LOCAL writ.scope = 'all'. One that an older
// hub must not run beside raises writ_head.needs to its own number.
//
// Tx.Exec, Tx.Query and Tx.Enqueue run in the transaction of a change, with $1 placeholders on both databases.
// Since there is one writer at a time, what they read stays true until they commit. Tx.Enqueue inserts a River
// job, whose worker is added to Options.Workers, as Hub.open does in package core. A job that fails is tried again
// within seconds, for about 14 hours; return river.JobSnooze to wait without end. A job runs for at most
// JobTimeout unless its worker says otherwise. One whose process died is run again within about a minute, and
// finished jobs are soon deleted, so keep what must be shown in a Record.
package store
