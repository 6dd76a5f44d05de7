// Package apicheck compares the module's exported Go API with the released one,
// using apidiff. Run it with "make api".
//
// The baseline, testdata/released.txtar, holds the released declarations as Go
// source, so it needs no git history and works with any version of Go.
package apicheck
