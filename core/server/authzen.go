package server

func (s *Server) mountAuthZEN() error { return nil }
