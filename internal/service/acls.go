package service

import (
	"fmt"
	"io"
	"slices"

	"github.com/resetguard/resetguard/internal/infra/kafka"
	"github.com/resetguard/resetguard/schemas"
)

// access is what a role does on Kafka. Names lack their prefix. Its groups and
// transactional ids all start with the role's own name.
type access struct {
	reads, writes        []string
	groups, transactions bool
	// firstID follows the role's name in one of its transactional ids.
	firstID string
	// watches is another role, whose lag it shows.
	watches string
}

var accessByRole = map[string]access{
	"detector": {
		reads: []string{
			schemas.TopicEvents, schemas.TopicCommands, kafka.TopicRouted, kafka.TopicObserved,
			kafka.TopicProfiles, kafka.TopicRouterState, kafka.TopicCorrelatorState,
		},
		writes: []string{
			schemas.TopicFindings, schemas.TopicCommands, schemas.TopicDeadLetter, kafka.TopicRouted, kafka.TopicObserved,
			kafka.TopicProfiles, kafka.TopicRouterState, kafka.TopicCorrelatorState, kafka.TopicLearned,
		},
		groups: true, transactions: true, firstID: ".route-0",
	},
	"ingest": {writes: []string{schemas.TopicEvents, schemas.TopicDeadLetter}, groups: true},
	"gate": {
		reads:  []string{schemas.TopicEvents, schemas.TopicCommands, kafka.TopicProfiles, kafka.TopicLearned},
		writes: []string{schemas.TopicEvents},
	},
	"responder": {
		reads:  []string{schemas.TopicFindings, schemas.TopicCommands, schemas.TopicAlerts, kafka.TopicActivity},
		writes: []string{schemas.TopicAlerts},
		groups: true, transactions: true,
	},
	"audit": {
		reads:  []string{schemas.TopicEvents, schemas.TopicFindings, schemas.TopicCommands, kafka.TopicActivity, kafka.TopicCheckpoints},
		writes: []string{kafka.TopicCheckpoints},
	},
	"portal": {reads: []string{schemas.TopicCommands}},
	"console": {
		reads:   []string{schemas.TopicEvents, schemas.TopicFindings, schemas.TopicCommands, kafka.TopicLearned, kafka.TopicActivity},
		writes:  []string{schemas.TopicCommands},
		watches: "detector",
	},
}

// Access is what one role of a process needs of Kafka, with every name in full.
type Access struct {
	Role          string
	Reads, Writes []string
	// Group, Watches and Transaction are empty unless the role joins a group,
	// looks at another's, or has transactional ids, of which this is one.
	Group, Watches, Transaction string
}

// Access lists the roles that these settings run, with their needs.
func (s *Settings) Access() (list []Access) {
	prefix := s.Kafka.Prefix
	named := func(names ...string) (full []string) {
		for _, name := range names {
			full = append(full, prefix+name)
		}
		return full
	}
	for _, role := range slices.DeleteFunc(everyRole(), func(role string) bool { return !s.runs(role) }) {
		needs := accessByRole[role]
		a := Access{Role: role, Reads: named(needs.reads...), Writes: append(named(needs.writes...), prefix+kafka.TopicActivity)}
		if role == "ingest" {
			a.Reads, needs.groups = s.Ingest.Topics, len(s.Ingest.Topics) > 0
		}
		if needs.groups {
			a.Group = prefix + role
		}
		if needs.watches != "" {
			a.Watches = prefix + needs.watches
		}
		if needs.transactions {
			a.Transaction = prefix + role + needs.firstID
		}
		list = append(list, a)
	}
	return list
}

// WriteACLs prints the arguments of Kafka's kafka-acls tool that give each role what it needs.
func WriteACLs(w io.Writer, prefix string) {
	fmt.Fprintln(w, "# ACLs, as arguments of kafka-acls.sh, for one principal a role; ingest also reads your source-topics")
	for _, role := range everyRole() {
		needs := accessByRole[role]
		grant := func(format string, args ...any) {
			fmt.Fprintf(w, "--add --allow-principal User:resetguard-%s %s\n", role, fmt.Sprintf(format, args...))
		}
		topics := func(operation string, names []string) {
			list := ""
			for _, name := range names {
				list += " --topic " + prefix + name
			}
			if list != "" {
				grant("--operation %s%s", operation, list)
			}
		}
		grant("--operation Describe --operation DescribeConfigs --resource-pattern-type prefixed --topic %s", prefix)
		topics("Read", needs.reads)
		topics("Write", slices.Concat(needs.writes, []string{kafka.TopicActivity})) // every process reports its settings
		if needs.watches != "" {
			grant("--operation Describe --resource-pattern-type prefixed --group %s%s", prefix, needs.watches)
		}
		if needs.groups {
			grant("--operation Read --resource-pattern-type prefixed --group %s%s", prefix, role)
		}
		if needs.transactions {
			grant("--operation Write --resource-pattern-type prefixed --transactional-id %s%s", prefix, role)
		}
	}
}
