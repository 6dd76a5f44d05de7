// Command notes-app is a service that registers its manifest with a hub when it
// starts, and guards its routes with the client's middleware.
package main

import (
	"context"
	_ "embed"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/writ/writ/core/client"
	"github.com/writ/writ/envelope"
)

//go:embed notes.yaml
var manifest []byte

func main() {
	hubURL := flag.String("hub", "http://127.0.0.1:8181", "the hub")
	listen := flag.String("listen", "127.0.0.1:9000", "the address to listen on")
	flag.Parse()

	handler, err := start(context.Background(), *hubURL, os.Getenv("WRIT_KEY"))
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("listening on http://%s", *listen)
	log.Fatal((&http.Server{Addr: *listen, Handler: handler, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}

func start(ctx context.Context, hubURL, key string) (http.Handler, error) {
	hub, err := client.New(hubURL, client.Options{Key: key})
	if err != nil {
		return nil, err
	}
	if _, err := hub.Register(ctx, "notes", manifest); err != nil {
		return nil, fmt.Errorf("register the manifest: %w", err)
	}
	guard := client.Guard{Checker: hub, System: "notes", OnDeny: func(_ *http.Request, e envelope.DecisionEnvelope) {
		log.Printf("denied %s: %s %q", e.ID, e.Reason, e.Message)
	}}
	mux := http.NewServeMux()
	mux.Handle("GET /notes/{id}", guard.Require("read", "note", client.PathValue("id"))(text("the note")))
	mux.Handle("GET /admin", guard.RequireRole("admin")(text("the settings")))
	return mux, nil
}

func text(what string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = io.WriteString(w, what+", for "+client.Decision(r.Context()).Subject.ID+"\n")
	}
}
