package soc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/resetguard/resetguard/internal/role/responder/remote"
)

// hecCodes words the collector's codes, so that nothing of its answer need be quoted.
var hecCodes = map[int]string{
	1: "Token disabled", 2: "Token is required", 3: "Invalid authorization", 4: "Invalid token", 5: "No data", 6: "Invalid data format",
	7: "Incorrect index", 8: "Internal server error", 9: "Server is busy", 10: "Data channel is missing", 11: "Invalid data channel",
	12: "Event field is required", 13: "Event field cannot be blank", 14: "ACK is disabled", 15: "Error in handling indexed fields",
	16: "Query string authorization is not enabled", 21: "Invalid token", 22: "Token disabled",
}

// hecOfEvent are the codes that blame the event. All others are about the token or the collector.
var hecOfEvent = []int{5, 6, 12, 13, 15}

// hecTaken are those of an event that was taken: the last two warn that a queue is filling.
var hecTaken = []int{0, 24, 25}

func judgeSplunk(status int, body []byte) error {
	var answer struct{ Code *int }
	coded := json.Unmarshal(body, &answer) == nil && answer.Code != nil
	switch {
	case !coded && status/100 == 2:
		return errors.New("the answer is not an HTTP Event Collector's; check the url and its port")
	case !coded, status/100 == 2 && slices.Contains(hecTaken, *answer.Code):
		return nil
	}
	code := fmt.Sprintf("(HEC code %d)", *answer.Code)
	if words := hecCodes[*answer.Code]; words != "" {
		code = words + " " + code
	}
	return &remote.Refusal{Status: status, Code: code, Mendable: !slices.Contains(hecOfEvent, *answer.Code)}
}

// slackCode is too narrow for an echo of the webhook's URL.
var slackCode = regexp.MustCompile(`^[a-z]{2,16}(_[a-z]{2,16}){1,5}$`)

// judgeChat also takes the empty and JSON answers of chat programs that only imitate Slack.
func judgeChat(status int, body []byte) error {
	text := string(bytes.TrimSpace(body))
	switch {
	case slackCode.MatchString(text):
		return &remote.Refusal{Status: status, Code: text, Mendable: text == "channel_is_archived" || text == "no_active_hooks"}
	case status/100 != 2, text == "ok", text == "":
		return nil
	}
	var answer struct{ OK, Success *bool }
	if json.Unmarshal(body, &answer) == nil && (answer.OK == nil || *answer.OK) && (answer.Success == nil || *answer.Success) {
		return nil
	}
	return errors.New(`the answer is not a chat webhook's "ok"; check its URL`)
}
