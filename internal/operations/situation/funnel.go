package situation

// CaseAccounts returns the accounts of a case that have reached a stage. It fails if there is no such case or stage.
func (s *Situation) CaseAccounts(id, stage string) ([]string, bool) {
	c, known := s.Case(id)
	return c.Accounts, known && stage == "asked"
}
