// Package soak checks the answers of a real "writ serve", under load, while its
// plugins, engines, database and disk fail. It is all tests, for Linux: see docs/contribute/soak.md.
package soak
