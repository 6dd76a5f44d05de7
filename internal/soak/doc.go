// Package soak holds a real "writ serve" to known answers, under load, while its
// plugins, engines, database and disk fail. It is all tests, for Linux: see docs/soak.md.
package soak
