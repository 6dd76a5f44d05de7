package main

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/writ/writ/envelope"
	"github.com/writ/writ/manifests/document"
)

const (
	maxRequestLine = 1 << 20
	// requestBatch is small enough for a remote engine to answer within one deadline.
	requestBatch = 32
)

// A requestLine is one line of a JSON Lines file: a request, or why it is not one.
type requestLine struct {
	request envelope.Request
	err     error
}

// readRequests passes the lines of a file, or of standard input for "-", to use in
// batches. It never holds a line back while it waits for more, so a program can
// write one request and read its answer.
func readRequests(cmd *cobra.Command, path string, use func([]requestLine) error) error {
	source := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		source = file
	}
	in, err := asUTF8(path, bufio.NewReaderSize(source, 64<<10))
	if err != nil {
		return err
	}
	var batch []requestLine
	for number, ended := 1, false; !ended; number++ {
		text, tooLong, err := readLine(in)
		ended = errors.Is(err, io.EOF)
		if err != nil && !ended {
			return fmt.Errorf("read %s: %w", path, err)
		}
		var line requestLine
		if tooLong {
			line.err = fmt.Errorf("the line is longer than %d bytes", maxRequestLine)
		} else {
			text = bytes.TrimSpace(bytes.TrimPrefix(text, []byte("\ufeff")))
			if len(text) > 0 {
				line.request, line.err = envelope.ParseRequest(text)
			}
		}
		if line.err != nil {
			line.err = fmt.Errorf("%s:%d: %w", path, number, line.err)
		}
		if tooLong || len(text) > 0 {
			batch = append(batch, line)
		}
		if len(batch) == requestBatch || len(batch) > 0 && (ended || !hasLine(in)) {
			if err := cmp.Or(use(batch), cmd.Context().Err()); err != nil {
				return err
			}
			batch = nil
		}
	}
	return nil
}

func hasLine(in *bufio.Reader) bool {
	waiting, _ := in.Peek(in.Buffered())
	return bytes.IndexByte(waiting, '\n') >= 0
}

// asUTF8 converts a stream that looks like UTF-16. Such a stream is read whole first.
func asUTF8(name string, in *bufio.Reader) (*bufio.Reader, error) {
	start, _ := in.Peek(2)
	if len(start) < 2 || start[0] < 0xfe && start[0] != 0 && start[1] != 0 {
		return in, nil
	}
	all, err := io.ReadAll(io.LimitReader(in, document.MaxBytes+1))
	if err == nil {
		all, err = document.Text(name, all)
	}
	return bufio.NewReader(bytes.NewReader(all)), err
}

// readLine reads up to a \n, a \r\n or a lone \r, and drops the text of a line that is too long.
func readLine(in *bufio.Reader) (line []byte, tooLong bool, err error) {
	for {
		if _, err = in.Peek(1); err != nil {
			return line, tooLong, err
		}
		chunk, _ := in.Peek(in.Buffered())
		end := bytes.IndexAny(chunk, "\r\n")
		if end >= 0 {
			if bytes.HasPrefix(chunk[end:], []byte("\r\n")) {
				end++
			}
			chunk = chunk[:end+1]
		}
		tooLong = tooLong || len(line)+len(chunk) > maxRequestLine
		if !tooLong {
			line = append(line, chunk...)
		}
		if _, err = in.Discard(len(chunk)); err != nil || end >= 0 {
			return line, tooLong, err
		}
	}
}
