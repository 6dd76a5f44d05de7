package server

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
)

// Envoy's one call is framed here, and not by a grpc.Server, which answers with
// errors of its own before any handler runs.

const grpcType = "application/grpc"

func isGRPC(r *http.Request) bool {
	return r.ProtoMajor == 2 && strings.HasPrefix(r.Header.Get("Content-Type"), grpcType)
}

// grpcTimeout returns how long a caller will wait, up to a limit.
func grpcTimeout(r *http.Request, limit time.Duration) time.Duration {
	text := r.Header.Get("Grpc-Timeout")
	units := map[string]time.Duration{"H": time.Hour, "M": time.Minute, "S": time.Second, "m": time.Millisecond, "u": time.Microsecond, "n": time.Nanosecond}
	last := max(len(text)-1, 0)
	count, err := strconv.ParseInt(text[:last], 10, 64)
	if unit := units[text[last:]]; err == nil && unit != 0 && count > 0 && time.Duration(count) <= limit/unit {
		return time.Duration(count) * unit
	}
	return limit
}

// readGRPC reads a call's one message, which follows a flag for compression and its length.
func readGRPC(r *http.Request, message proto.Message) error {
	tooLarge := func() error {
		return newHTTPError(http.StatusRequestEntityTooLarge, "too_large", "the message is larger than %d bytes: remove with_request_body, since Writ reads no body", maxCheckBytes)
	}
	var prefix [5]byte
	if _, err := io.ReadFull(r.Body, prefix[:]); err != nil {
		return badRequest(fmt.Errorf("read the message: %w", err))
	}
	length := int64(binary.BigEndian.Uint32(prefix[1:]))
	if length > maxCheckBytes {
		return tooLarge()
	}
	var content bytes.Buffer
	_, err := io.CopyN(&content, r.Body, length)
	body := content.Bytes()
	if err == nil && prefix[0] != 0 {
		body, err = gunzip(&content, maxCheckBytes+1)
	}
	if len(body) > maxCheckBytes {
		return tooLarge()
	}
	if err == nil {
		err = proto.Unmarshal(body, message)
	}
	if err != nil {
		return badRequest(fmt.Errorf("read the message: %w", err))
	}
	return nil
}

func gunzip(compressed io.Reader, limit int64) ([]byte, error) {
	plain, err := gzip.NewReader(compressed)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(plain, limit))
}

// writeGRPC answers a call with a message and the status OK. It writes nothing if it fails.
func writeGRPC(w http.ResponseWriter, message proto.Message) error {
	body, err := proto.Marshal(message)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", grpcType)
	w.Header().Set(http.TrailerPrefix+"Grpc-Status", "0")
	prefix := binary.BigEndian.AppendUint32([]byte{0}, uint32(len(body))) //nolint:gosec // an answer is a few headers

	_, _ = w.Write(append(prefix, body...)) // the caller has disconnected, so there is nobody to report it to
	return nil
}
