// Package pb is the code that protoc generates from the plugin protocol.
package pb

//go:generate protoc -I../.. --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. writ_plugin_v1.proto
