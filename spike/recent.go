package spike

import "slices"

const bucketSeconds = 10

// The sliding windows, in seconds.
var (
	windowSeconds = [...]int64{60, 300, 900, 3600}
	windowNames   = [...]string{"1m", "5m", "15m", "1h"}
)

const windows = len(windowSeconds)

// amount is a number of requests, and how many came from a device or network
// that their account knows.
type amount struct{ Count, Familiar float64 }

func (a *amount) add(b amount, sign float64) {
	a.Count += sign * b.Count
	a.Familiar += sign * b.Familiar
}

type bucket struct {
	Number int64
	Amount amount
}

// recent counts the last hour in ten-second buckets, with a running sum for each window.
type recent struct {
	// Buckets holds only those that are not empty, oldest first.
	Buckets []bucket
	// From is the first bucket inside each window.
	From [windows]int
	Sums [windows]amount
}

func (r *recent) add(second int64, a amount) {
	number := second / bucketSeconds
	at := len(r.Buckets)
	for at > 0 && r.Buckets[at-1].Number > number {
		at--
	}
	inserted := at == 0 || r.Buckets[at-1].Number != number
	if inserted {
		r.Buckets = slices.Insert(r.Buckets, at, bucket{Number: number})
	} else {
		at--
	}
	r.Buckets[at].Amount.add(a, +1)
	newest := r.Buckets[len(r.Buckets)-1].Number
	for w, span := range windowSeconds {
		if at >= r.From[w] {
			r.Sums[w].add(a, +1)
		} else if inserted {
			r.From[w]++
		}
		for ; r.Buckets[r.From[w]].Number <= newest-span/bucketSeconds; r.From[w]++ {
			r.Sums[w].add(r.Buckets[r.From[w]].Amount, -1)
		}
	}
	expired := r.From[windows-1]
	r.Buckets = r.Buckets[expired:]
	for w := range r.From {
		r.From[w] -= expired
	}
}
