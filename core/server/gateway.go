package server

func (s *Server) mountGateway() error { return nil }
