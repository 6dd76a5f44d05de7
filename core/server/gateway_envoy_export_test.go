package server

// Overload takes every slot, until free is called.
func (s *Server) Overload() (free func()) {
	for range maxConcurrent {
		s.slots <- struct{}{}
	}
	return func() {
		for range maxConcurrent {
			<-s.slots
		}
	}
}
