// Package wire converts between the adapter contract's plain structs and the
// messages of the plugin protocol, and batches those messages on a stream.
//
// Calls and data are written and read directly, by the field numbers of the .proto
// file, and replies are written so. docs/operate/performance.md measures this against generated code.
package wire

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
)

// An encoder keeps its error in err. If err is set, its output must not be used.
type encoder struct {
	buf []byte
	err error
}

var errText = errors.New("an id, a name or a value is not valid UTF-8")

func (e *encoder) varint(field protowire.Number, v uint64) {
	e.buf = protowire.AppendVarint(protowire.AppendTag(e.buf, field, protowire.VarintType), v)
}

func (e *encoder) bytes(field protowire.Number, v []byte) {
	e.buf = protowire.AppendBytes(protowire.AppendTag(e.buf, field, protowire.BytesType), v)
}

// textAlways writes even an empty string, as a member of a oneof must be.
func (e *encoder) textAlways(field protowire.Number, s string) {
	if !utf8.ValidString(s) {
		e.err = errText
	}
	e.buf = protowire.AppendString(protowire.AppendTag(e.buf, field, protowire.BytesType), s)
}

func (e *encoder) text(field protowire.Number, s string) {
	if s != "" {
		e.textAlways(field, s)
	}
}

// open starts a message within another. Its result is for close.
func (e *encoder) open(field protowire.Number) int {
	e.buf = append(protowire.AppendTag(e.buf, field, protowire.BytesType), 0)
	return len(e.buf)
}

// close fills in a message's length, and makes room if that takes more than one byte.
func (e *encoder) close(start int) {
	n := len(e.buf[start:])
	if n < 0x80 {
		e.buf[start-1] = byte(n)
		return
	}
	var preallocate [binary.MaxVarintLen64]byte
	length := protowire.AppendVarint(preallocate[:0], uint64(n))
	e.buf = slices.Replace(e.buf, start-1, start, length...)
}

// A decoder keeps its error in err. If err is set, its results must not be used.
type decoder struct {
	err error
	// copyStrings gives each string memory of its own. Otherwise all share the message's.
	copyStrings bool
}

var errUnreadable = errors.New("the plugin cannot read what the hub sent: build it with the hub's version of Writ")

// A field is one field of a message. A number is in value, and anything longer in body.
type field struct {
	number protowire.Number
	value  uint64
	body   string
}

// next takes the first field from a message.
func (d *decoder) next(message *string, f *field) bool {
	if *message == "" || d.err != nil {
		return false
	}
	tag := d.varint(message)
	number, typ := protowire.DecodeTag(tag)
	*f = field{number: number}
	switch typ {
	case protowire.VarintType:
		f.value = d.varint(message)
	case protowire.BytesType:
		f.body = d.take(message, d.varint(message))
	case protowire.Fixed64Type:
		f.value, _ = protowire.ConsumeFixed64([]byte(d.take(message, 8)))
	case protowire.Fixed32Type:
		d.take(message, 4)
	default:
		d.err = errUnreadable
	}
	return d.err == nil
}

func (d *decoder) varint(message *string) (v uint64) {
	for i := range min(len(*message), binary.MaxVarintLen64) {
		b := (*message)[i]
		v |= uint64(b&0x7f) << (7 * i)
		if b < 0x80 {
			*message = (*message)[i+1:]
			return v
		}
	}
	d.err = errUnreadable
	return 0
}

func (d *decoder) take(message *string, n uint64) (body string) {
	if n > uint64(len(*message)) {
		d.err = errUnreadable
		return ""
	}
	body, *message = (*message)[:n], (*message)[n:]
	return body
}

func (d *decoder) text(f *field) string {
	if !utf8.ValidString(f.body) {
		d.err = errUnreadable
	}
	if d.copyStrings {
		return strings.Clone(f.body)
	}
	return f.body
}

// preallocate returns an empty list that can hold every field of a message with a number, or nil if there is none.
func preallocate[T any](d *decoder, message string, number protowire.Number) []T {
	n := 0
	var f field
	for d.next(&message, &f) {
		if f.number == number {
			n++
		}
	}
	return slices.Grow([]T(nil), n)[:0:n]
}

// mapSlice converts a list, and gives nil for an empty one.
func mapSlice[A, B any](items []A, convert func(A) B) []B {
	if len(items) == 0 {
		return nil
	}
	out := make([]B, len(items))
	for i := range items {
		out[i] = convert(items[i])
	}
	return out
}
