// Package soak holds a real "writ serve" to known answers, under load, while its
// plugins, engines, database and disk fail. It is all tests, for Linux: see docs/contribute/soak.md.
package soak
