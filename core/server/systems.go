package server

func (s *Server) mountSystems() error { return nil }
