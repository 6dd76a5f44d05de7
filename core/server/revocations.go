package server

func (s *Server) mountRevocations() error { return nil }
