// Package restrictions has only tests. They drive a whole hub over HTTP, and show
// that a restriction holds where two of its features meet.
package restrictions
