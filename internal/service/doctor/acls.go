package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/resetguard/resetguard/internal/service"
)

// grant is the mend for a right that is lacking.
func grant(operation kmsg.ACLOperation, kind, name string) string {
	word := strings.ToUpper(operation.String()[:1]) + strings.ToLower(operation.String()[1:])
	return fmt.Sprintf(`kafka-acls.sh --add --allow-principal YOURS --operation %s --%s %s; "resetguard topics acls" prints the whole set`, word, kind, name)
}

// acls asks what the principal of these settings may do, role by role.
func (k *kafkaExam) acls(ctx context.Context) []Result {
	return eachAtOnce(k.access, func(a service.Access) []Result {
		problems := slices.Concat(k.mayUse(ctx, a.Role, kmsg.ACLOperationRead, a.Reads), k.mayUse(ctx, a.Role, kmsg.ACLOperationWrite, a.Writes))
		if a.Group != "" {
			problems = append(problems, k.mayUseGroup(ctx, a.Role, kmsg.ACLOperationRead, a.Group)...)
		}
		if a.Watches != "" {
			problems = append(problems, k.mayUseGroup(ctx, a.Role, kmsg.ACLOperationDescribe, a.Watches)...)
		}
		if a.Transaction != "" {
			problems = append(problems, k.mayTransact(ctx, a.Role, a.Transaction)...)
		}
		return orOK(problems, "%s has the rights that it needs", a.Role)
	})
}

func (k *kafkaExam) mayUse(ctx context.Context, role string, operation kmsg.ACLOperation, topics []string) (problems []Result) {
	verb := strings.ToLower(operation.String())
	var refused, untold []string
	for _, topic := range topics { // one at a time, since one refusal fails a whole request
		found, err := k.admin.Metadata(kadm.WithAuthorizedOps(ctx), topic)
		detail := found.Topics[topic]
		allowed, told := may(detail.AuthorizedOperations, operation)
		if err == nil && detail.Err == nil && !told && operation == kmsg.ACLOperationRead {
			err = k.tryReading(ctx, topic)
			allowed, told = err == nil, err == nil
		}
		switch {
		case errors.Is(err, kerr.TopicAuthorizationFailed) || told && !allowed:
			refused = append(refused, topic)
		case detail.Err != nil && slices.Contains(k.settings.Ingest.Topics, topic):
			problems = append(problems, fault("correct --source-topics", "%s cannot %s %s: %v", role, verb, topic, detail.Err)...)
		case !told:
			untold = append(untold, topic)
		}
	}
	if len(refused) > 0 {
		problems = append(problems, fault(grant(operation, "topic", strings.Join(refused, " --topic ")), "%s may not %s %s", role, verb, strings.Join(refused, ", "))...)
	}
	if len(untold) > 0 {
		problems = append(problems, warning(`if they exist, compare their ACLs with "resetguard topics acls"`,
			"the brokers do not say whether %s may %s %s", role, verb, strings.Join(untold, ", "))...)
	}
	return problems
}

// tryReading asks for a partition's producers, which takes the right to read it.
func (k *kafkaExam) tryReading(ctx context.Context, topic string) error {
	found, err := k.admin.DescribeProducers(ctx, kadm.TopicsSet{topic: {0: {}}})
	if shards, ok := errors.AsType[*kadm.ShardErrors](err); ok {
		err = shards.Errs[0].Err
	}
	return cmp.Or(err, found[topic].Partitions[0].Err)
}

// may reads a broker's list of operations. One that told anything allows at least Describe.
func may(operations []kadm.ACLOperation, wanted kmsg.ACLOperation) (allowed, told bool) {
	return slices.Contains(operations, wanted) || slices.Contains(operations, kmsg.ACLOperationAll), len(operations) > 0
}

// mayUseGroup asks every broker, since looking for the coordinator would make
// Kafka create its offsets topic. Each checks the right before it says that it is not the one.
func (k *kafkaExam) mayUseGroup(ctx context.Context, role string, operation kmsg.ACLOperation, group string) []Result {
	return k.askBrokers(func(broker kmsg.Requestor) (bool, error) {
		request := kmsg.DescribeGroupsRequest{Groups: []string{group}, IncludeAuthorizedOperations: true}
		answer, err := request.RequestWith(ctx, broker)
		if err != nil || len(answer.Groups) == 0 {
			return false, cmp.Or(err, errEmpty)
		}
		allowed, told := may(kadm.DecodeACLOperations(answer.Groups[0].AuthorizedOperations), operation)
		return answer.Groups[0].ErrorCode == kerr.GroupAuthorizationFailed.Code || told && !allowed, nil
	}, grant(operation, "resource-pattern-type prefixed --group", group), role, "use the group "+group)
}

// mayTransact sees only Describe, which Write implies. To try Write would fence the service.
func (k *kafkaExam) mayTransact(ctx context.Context, role, id string) []Result {
	return k.askBrokers(func(broker kmsg.Requestor) (bool, error) {
		request := kmsg.DescribeTransactionsRequest{TransactionalIDs: []string{id}}
		answer, err := request.RequestWith(ctx, broker)
		if err != nil || len(answer.TransactionStates) == 0 {
			return false, cmp.Or(err, errEmpty)
		}
		return answer.TransactionStates[0].ErrorCode == kerr.TransactionalIDAuthorizationFailed.Code, nil
	}, grant(kmsg.ACLOperationWrite, "resource-pattern-type prefixed --transactional-id", k.cluster.Name(role)), role, "use the transactional id "+id)
}

var errEmpty = errors.New("the answer is empty")

func (k *kafkaExam) askBrokers(refuses func(kmsg.Requestor) (bool, error), mend, role, act string) []Result {
	unanswered := errors.New("none is known")
	for _, broker := range k.client.DiscoveredBrokers() {
		if refused, err := refuses(broker); refused {
			return fault(mend, "%s may not %s", role, act)
		} else if unanswered != nil {
			unanswered = err
		}
	}
	if unanswered != nil {
		return warning(`compare its ACLs with "resetguard topics acls"`, "the brokers do not say whether %s may %s: %v", role, act, unanswered)
	}
	return nil
}
