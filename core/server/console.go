package server

func (s *Server) mountConsole() error { return nil }
