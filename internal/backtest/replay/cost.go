package replay

import "github.com/resetguard/resetguard/schemas"

// Cost is what the gate would have answered, to the requests that joined a campaign and to the rest.
type Cost struct{ Outside, Inside Answers }

// Answers counts decisions.
type Answers struct {
	Requests  int
	Decisions map[schemas.Decision]int
	// Reasons counts each request that was not plainly allowed once, under what chiefly decided it.
	Reasons map[schemas.Decision]map[string]int
	// Revoked counts tokens that were issued and then revoked unused, and Lost those of them that somebody went on to use.
	Revoked, Lost int
}
