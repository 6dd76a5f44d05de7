// Package decisionlog keeps records as hash-chained JSON Lines with signed
// checkpoints, and verifies them. It does not know what the records say.
//
// A folder holds one chain for each process that writes there at one time. A
// chain is numbered files and a signed head, which names its latest checkpoint.
// Every line has the form
//
//	{"v":1,"seq":N,MEMBERS,"hash":"HEX"}
//
// where HEX is the SHA-256 of the 32 bytes of the line before's hash, or 32
// zeros, followed by this line up to the comma before "hash".
package decisionlog

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"strconv"
	"time"
)

const (
	formatVersion = 1
	linePrefix    = `{"v":1,"seq":`
	hashPrefix    = `,"hash":"`
	hashLength    = len(hashPrefix) + 2*sha256.Size + len(`"}`)
	// maxRecord bounds a record's members, and so the memory of a reader.
	maxRecord = 64 << 20
	maxLine   = maxRecord + 1024
)

// A digest is a record's hash.
type digest [sha256.Size]byte

func (d digest) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, d[:]), nil }

func (d *digest) UnmarshalText(text []byte) error {
	if len(text) != 2*len(d) {
		return errors.New("not a hash")
	}
	_, err := hex.Decode(d[:], text)
	return err
}

// A link is the end of a chain: its last record's number and hash.
type link struct {
	seq    uint64
	hash   digest
	hasher hash.Hash
}

func (k *link) advance(covered []byte) {
	if k.hasher == nil {
		k.hasher = sha256.New()
	}
	k.hasher.Reset()
	k.hasher.Write(k.hash[:])
	k.hasher.Write(covered)
	k.hasher.Sum(k.hash[:0])
	k.seq++
}

// appendLine makes members the chain's next record.
func (k *link) appendLine(dst, members []byte) []byte {
	start := len(dst)
	dst = append(strconv.AppendUint(append(dst, linePrefix...), k.seq+1, 10), ',')
	dst = append(dst, members...)
	k.advance(dst[start:])
	return append(k.appendHash(dst), '\n')
}

func (k *link) appendHash(dst []byte) []byte {
	return append(hex.AppendEncode(append(dst, hashPrefix...), k.hash[:]), `"}`...)
}

// follow moves on to a line, and reports whether its hash is the right one.
func (k *link) follow(line []byte) bool {
	var room [hashLength]byte
	end := len(line) - hashLength
	k.advance(line[:end])
	return bytes.Equal(line[end:], k.appendHash(room[:0]))
}

// split takes apart a line, which has no line end.
func split(line []byte) (seq uint64, members []byte, ok bool) {
	rest, ok := bytes.CutPrefix(line, []byte(linePrefix))
	if !ok || len(rest) < hashLength {
		return 0, nil, false
	}
	number, members, ok := bytes.Cut(rest[:len(rest)-hashLength], []byte(","))
	seq, err := strconv.ParseUint(string(number), 10, 64)
	return seq, members, ok && err == nil && seq > 0
}

// Why a checkpoint was written.
const (
	eventStart  = "start"
	eventTick   = "tick"
	eventRotate = "rotate"
	eventStop   = "stop"
)

const checkpointPrefix = `"kind":"checkpoint",`

// A position is where a checkpoint is. Prev is the hash of the record before
// it, so signing a position covers every earlier record.
type position struct {
	Chain  int    `json:"chain"`
	File   int    `json:"file"`
	Offset int64  `json:"offset"`
	At     uint64 `json:"at"`
	Prev   digest `json:"prev"`
}

// A checkpoint is a signed record. Every file begins with one.
type checkpoint struct {
	Kind  string    `json:"kind"`
	Time  time.Time `json:"time"`
	Event string    `json:"event"`
	position
	// After a crash, Adopted counts the records that no checkpoint had covered,
	// and Dropped the bytes of the record that was being written.
	Adopted uint64 `json:"adopted,omitzero"`
	Dropped int64  `json:"dropped,omitzero"`
}

// A head names a chain's latest checkpoint that is known to be on the disk, or
// with At zero, that the chain is about to begin. Its members start differently
// from a checkpoint's, so neither signature can stand in for the other.
type head struct {
	Version int    `json:"v"`
	Kind    string `json:"kind"`
	position
	// First is the oldest file that has not been retired.
	First int `json:"first"`
}

func fileName(chain, file int) string { return fmt.Sprintf("decisions-%d-%06d.jsonl", chain, file) }

func headName(chain int) string { return fmt.Sprintf("decisions-%d.head", chain) }
