package main

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/gjson"
	"golang.org/x/sync/errgroup"
)

// besieged is an account with as many holds as a gate keeps for one.
const besieged, besiegedHolds = "besieged", 16

// attack sends a botnet's requests and tokens, in ten minutes of event time that end now. It takes over one account in a
// hundred, at the end. It returns the campaign once the console lists nearly all of its accounts.
func (s site) attack() (campaign string, err error) {
	var batch strings.Builder
	add := func(kind string, i int, at time.Time, ip, device, more string) {
		fmt.Fprintf(&batch, `{"id":"%s-%d","type":%[1]q,"time":%[3]q,"account":"victim-%[2]d","email":"victim-%[2]d@example.com","ip":%[4]q,"device":%[5]q%[6]s}`+"\n",
			kind, i, at.Format(time.RFC3339Nano), ip, device, more)
		if batch.Len() > 100<<10 || kind == "token.consumed" && err == nil {
			_, sent := s.call("/v1/events", batch.String())
			err = errors.Join(err, sent)
			batch.Reset()
		}
	}
	bot := func(i int) (ip, device, token string) {
		return fmt.Sprintf("198.18.%d.7", i%20), fmt.Sprint("bot-", i%7), fmt.Sprintf(`,"jti":"jti-%d","key_id":"k1"`, i)
	}
	began := time.Now().Add(-10 * time.Minute)
	for i := 0; i < *accounts && err == nil; i++ {
		add("login.succeeded", i, began.Add(-time.Minute), fmt.Sprintf("%d.%d.%d.1", 11+i>>16, i>>8&255, i&255), fmt.Sprint("own-", i), "")
	}
	for i := 0; i < *accounts && err == nil; i++ {
		at := began.Add(9 * time.Minute / time.Duration(*accounts) * time.Duration(i))
		ip, device, token := bot(i)
		add("reset.requested", i, at, ip, device, "")
		add("token.issued", i, at, ip, device, token)
	}
	for i := 0; i < *accounts && err == nil; i += 100 {
		ip, device, token := bot(i)
		add("token.consumed", i, began.Add(9*time.Minute), ip, device, token)
	}
	for deadline := time.Now().Add(5 * time.Minute); err == nil && time.Now().Before(deadline); time.Sleep(time.Second) {
		var list string
		list, err = s.call("/v1/findings?type=campaign", "")
		if found := gjson.Get(list, fmt.Sprintf("findings.#(size>=%d)", *accounts*99/100)); found.Exists() {
			fmt.Printf("One campaign has %d accounts.\n", found.Get("size").Int())
			return found.Get("id").Str, nil
		}
	}
	return "", errors.Join(err, errors.New("the campaign did not reach its size"))
}

// hold appeals for the campaign's accounts, and many times for one other. It returns the holds' references.
func (s site) hold() (map[string]bool, error) {
	var (
		mu    sync.Mutex
		group errgroup.Group
	)
	held := map[string]bool{}
	group.SetLimit(32)
	for i := range *holds {
		account := fmt.Sprint("victim-", i)
		if i < besiegedHolds {
			account = besieged
		}
		group.Go(func() error {
			answer, err := s.call("/v1/resets", fmt.Sprintf(`{"account":%q,"email":"box-%d@example.com","ip":"100.%d.%d.1","device":"asker-%[2]d","appeal":true}`, account, i, 128+i>>8, i&255))
			mu.Lock()
			defer mu.Unlock()
			held[gjson.Get(answer, "review_reference").Str] = true
			return err
		})
	}
	err := group.Wait()
	if err == nil && (held[""] || len(held) != *holds) {
		err = fmt.Errorf("the gate made %d holds of %d", len(held), *holds)
	}
	return held, err
}
