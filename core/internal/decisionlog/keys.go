package decisionlog

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/gofrs/flock"

	"github.com/writ/writ/manifests/document"
)

const (
	privateKeyName  = "decisions.key"
	publicKeysName  = "decisions.pub"
	signaturePrefix = `,"sig":"`
)

// signingKey reads the private key, or makes it, and lists its public half in the folder.
func signingKey(dir, path string) (ed25519.PrivateKey, error) {
	// Replicas may start together.
	lock := flock.New(filepath.Join(dir, "decisions.lock"))
	if err := lock.Lock(); err != nil {
		return nil, err
	}
	defer lock.Unlock() //nolint:errcheck // closing its file frees it in any case
	if path == "" {
		path = filepath.Join(dir, privateKeyName)
	}
	text, err := document.ReadPEM(path)
	if errors.Is(err, fs.ErrNotExist) {
		text, err = makeKey(path)
	}
	if err != nil {
		return nil, err
	}
	var parsed any
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ = x509.ParsePKCS8PrivateKey(block.Bytes)
	}
	key, ok := parsed.(ed25519.PrivateKey)
	if !ok {
		return nil, fmt.Errorf("%s is not an Ed25519 private key in PEM: make one with openssl genpkey -algorithm ed25519", path)
	}

	der, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	public, path := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}), filepath.Join(dir, publicKeysName)
	listed, err := document.ReadPEM(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !bytes.Contains(listed, public) {
		err = replaceFile(path, append(listed, public...))
	}
	return key, err
}

func makeKey(path string) ([]byte, error) {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	return text, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), replaceFile(path, text))
}

// publicKeys are those whose signatures count.
type publicKeys []ed25519.PublicKey

func readPublicKeys(path string) (keys publicKeys, _ error) {
	text, err := document.ReadPEM(path)
	if err != nil {
		return nil, err
	}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		parsed, _ := x509.ParsePKIXPublicKey(block.Bytes)
		if key, ok := parsed.(ed25519.PublicKey); ok {
			keys = append(keys, key)
		}
	}
	if keys == nil {
		return nil, fmt.Errorf("%s holds no Ed25519 public key in PEM", path)
	}
	return keys, nil
}

// sign returns a value's members, followed by the signature of their exact bytes.
func sign[T checkpoint | head](key ed25519.PrivateKey, value T) []byte {
	object, _ := json.Marshal(value) // these are plain structs
	members := object[1 : len(object)-1]
	signature := ed25519.Sign(key, members)
	return append(base64.StdEncoding.AppendEncode(append(members, signaturePrefix...), signature), '"')
}

// signed undoes sign, if one of the keys made the signature.
func signed[T checkpoint | head](keys publicKeys, members []byte) (value T, ok bool) {
	members, encoded, _ := bytes.Cut(members, []byte(signaturePrefix))
	encoded, closed := bytes.CutSuffix(encoded, []byte(`"`))
	signature, err := base64.StdEncoding.Strict().AppendDecode(nil, encoded)
	if !closed || err != nil || !slices.ContainsFunc(keys, func(key ed25519.PublicKey) bool { return ed25519.Verify(key, members, signature) }) {
		return value, false
	}
	err = json.Unmarshal(fmt.Appendf(nil, "{%s}", members), &value)
	return value, err == nil
}

func writeHead(dir string, key ed25519.PrivateKey, at position, first int) error {
	members := sign(key, head{Version: formatVersion, Kind: "head", position: at, First: first})
	return replaceFile(filepath.Join(dir, headName(at.Chain)), fmt.Appendf(nil, "{%s}\n", members))
}

// readHead returns a Problem for a head that is missing or not to be trusted.
func readHead(dir string, keys publicKeys, chain int) (head, error) {
	text, err := os.ReadFile(filepath.Join(dir, headName(chain)))
	if errors.Is(err, fs.ErrNotExist) {
		err = Problem{File: headName(chain), Message: "the chain's signed head was removed"}
	}
	if err != nil {
		return head{}, err
	}
	h, ok := signed[head](keys, bytes.TrimSuffix(bytes.TrimPrefix(text, []byte("{")), []byte("}\n")))
	switch {
	case ok && h.Kind == "head" && h.Version != formatVersion:
		return h, fmt.Errorf("%s has format %d: use a newer release", headName(chain), h.Version)
	case !ok || h.Kind != "head" || h.Chain != chain:
		return head{}, Problem{File: headName(chain), Message: "the head was edited, or signed with another key"}
	}
	return h, nil
}
