package access

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Action is something that a policy can allow to anyone.
type Action string

// All of them only read.
const (
	GetObject               Action = "s3:GetObject"
	GetObjectVersion        Action = "s3:GetObjectVersion"
	GetObjectTagging        Action = "s3:GetObjectTagging"
	GetObjectVersionTagging Action = "s3:GetObjectVersionTagging"
	ListBucket              Action = "s3:ListBucket"
	ListBucketVersions      Action = "s3:ListBucketVersions"
	GetBucketLocation       Action = "s3:GetBucketLocation"
)

var (
	listActions   = []Action{ListBucket, ListBucketVersions}
	bucketActions = []Action{ListBucket, ListBucketVersions, GetBucketLocation}
	allActions    = append([]Action{GetObject, GetObjectVersion, GetObjectTagging, GetObjectVersionTagging}, bucketActions...)
)

// OfVersion returns the action that a call needs if it names a version.
func (a Action) OfVersion() Action {
	return Action(strings.Replace(string(a), string(GetObject), string(GetObjectVersion), 1))
}

// MaxPolicyBytes is the limit of S3.
const MaxPolicyBytes = 20 << 10

// Policy is a bucket policy of the one kind that is enforced: it lets anyone read.
type Policy []statement

type statement struct {
	actions []Action
	// resources are patterns for BUCKET or BUCKET/KEY.
	resources []string
	// prefixes are conditions on a listing's prefix, which must all hold.
	prefixes []func(string) bool
}

// Request is what someone without a key asks for.
type Request struct {
	Action      Action
	Bucket, Key string
	// Prefix is nil unless a listing names one.
	Prefix *string
}

// Allows reports whether some statement allows the request.
func (p Policy) Allows(r Request) bool {
	resource := r.Bucket
	if !slices.Contains(bucketActions, r.Action) {
		resource += "/" + r.Key
	}
	return slices.ContainsFunc(p, func(s statement) bool {
		return slices.Contains(s.actions, r.Action) && matchesAny(s.resources, resource) &&
			!slices.ContainsFunc(s.prefixes, func(holds func(string) bool) bool { return r.Prefix == nil || !holds(*r.Prefix) })
	})
}

func matchesAny(patterns []string, text string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return matches([]rune(pattern), []rune(text)) })
}

// matches knows * and ?, which also stand for slashes. It cleans no path, since
// "private/../public/x" is a key of its own.
func matches(pattern, text []rune) bool {
	star, resume := -1, 0
	p := 0
	for t := 0; t < len(text); {
		switch {
		case p < len(pattern) && pattern[p] == '*':
			star, resume, p = p, t, p+1
		case p < len(pattern) && (pattern[p] == '?' || pattern[p] == text[t]):
			p, t = p+1, t+1
		case star < 0:
			return false
		default:
			resume++
			p, t = star+1, resume
		}
	}
	return strings.Trim(string(pattern[p:]), "*") == ""
}

func malformed(format string, args ...any) error {
	return s3err.APIError{HTTPStatusCode: http.StatusBadRequest, Code: "MalformedPolicy", Description: fault.Printable(fmt.Sprintf(format, args...))}
}

func unenforced(format string, args ...any) error {
	return s3err.APIError{
		HTTPStatusCode: http.StatusNotImplemented, Code: "NotImplemented",
		Description: "avidp2p would not enforce " + fault.Printable(fmt.Sprintf(format, args...)) +
			`: a policy can only let "*" get and list objects. For other rights, use "avidp2p s3 key create"`,
	}
}

// ParsePolicy refuses a policy unless all of it would be enforced.
func ParsePolicy(document []byte, bucket string) (Policy, error) {
	if len(document) > MaxPolicyBytes {
		return nil, malformed("a policy may have %d KiB", MaxPolicyBytes>>10)
	}
	if err := json.Unmarshal(document, new(json.RawMessage)); err != nil {
		return nil, malformed("the policy is not JSON in UTF-8: %v", err)
	}
	top, err := members("the policy", document)
	if err != nil {
		return nil, err
	}
	for name, value := range top {
		switch name {
		case "Id", "Statement":
		case "Version":
			if version := string(value); version != `"2012-10-17"` && version != `"2008-10-17"` {
				return nil, malformed(`the policy's Version must be "2012-10-17"`)
			}
		default:
			return nil, malformed("the policy has the unknown field %.40q", name)
		}
	}
	statements, err := oneOrMore[json.RawMessage]("Statement", top["Statement"])
	if err != nil {
		return nil, err
	}
	policy := make(Policy, len(statements))
	for i, raw := range statements {
		if policy[i], err = parseStatement(raw, bucket); err != nil {
			return nil, err
		}
	}
	return policy, nil
}

func parseStatement(raw json.RawMessage, bucket string) (s statement, err error) {
	fields, err := members("a statement", raw)
	if err != nil {
		return s, err
	}
	for name := range fields {
		switch name {
		case "Sid", "Effect", "Principal", "Action", "Resource", "Condition":
		case "NotPrincipal":
			if string(fields["Effect"]) == `"Allow"` {
				return s, malformed("Allow cannot go with NotPrincipal")
			}
			fallthrough
		case "NotAction", "NotResource":
			return s, unenforced("%s", name)
		default:
			return s, malformed("a statement has the unknown field %.40q", name)
		}
	}
	switch string(fields["Effect"]) {
	case `"Allow"`:
	case `"Deny"`:
		return s, unenforced("Deny")
	default:
		return s, malformed(`a statement's Effect must be "Allow" or "Deny"`)
	}
	if err := checkPrincipal(fields["Principal"]); err != nil {
		return s, err
	}
	if s.actions, err = parseActions(fields["Action"]); err != nil {
		return s, err
	}
	if s.resources, err = parseResources(fields["Resource"], bucket); err != nil {
		return s, err
	}
	if condition, ok := fields["Condition"]; ok {
		if s.prefixes, err = parseCondition(condition); err != nil {
			return s, err
		}
	}
	return s, s.checkFit(bucket)
}

// checkFit refuses a statement that would allow nothing, which is a slip.
func (s statement) checkFit(bucket string) error {
	onBucket := matchesAny(s.resources, bucket)
	onObjects := slices.ContainsFunc(s.resources, func(r string) bool { return strings.Contains(r, "/") || strings.HasSuffix(r, "*") })
	switch {
	case len(s.prefixes) > 0 && slices.ContainsFunc(s.actions, func(a Action) bool { return !slices.Contains(listActions, a) }):
		return malformed("s3:prefix applies only to listings: put the prefix of objects in Resource, as in arn:aws:s3:::%s/PREFIX*", bucket)
	case slices.ContainsFunc(s.actions, func(a Action) bool {
		return slices.Contains(bucketActions, a) && onBucket || !slices.Contains(bucketActions, a) && onObjects
	}):
		return nil
	}
	return malformed("a statement's Action applies to none of its resources: the bucket is arn:aws:s3:::%s, and its objects are arn:aws:s3:::%[1]s/*", bucket)
}

func checkPrincipal(raw json.RawMessage) error {
	if string(raw) == `"*"` {
		return nil
	}
	kinds, err := members("Principal", raw)
	if err != nil {
		return err
	}
	names, err := oneOrMore[string]("Principal", kinds["AWS"])
	if len(kinds) == 0 {
		return err
	}
	if len(kinds) > 1 || !slices.Equal(names, []string{"*"}) {
		return unenforced(`a Principal other than "*"`)
	}
	return nil
}

func parseActions(raw json.RawMessage) (actions []Action, _ error) {
	names, err := oneOrMore[string]("Action", raw)
	for _, name := range names {
		known := slices.IndexFunc(allActions, func(a Action) bool { return strings.EqualFold(string(a), name) })
		if known < 0 {
			return nil, unenforced("the action %.60q", name)
		}
		actions = append(actions, allActions[known])
	}
	return actions, err
}

func parseResources(raw json.RawMessage, bucket string) ([]string, error) {
	resources, err := oneOrMore[string]("Resource", raw)
	for i, arn := range resources {
		pattern, ok := strings.CutPrefix(arn, "arn:aws:s3:::")
		if name, _, _ := strings.Cut(pattern, "/"); !ok || !matchesAny([]string{name}, bucket) {
			return nil, malformed("the resource %.100q is not in this bucket, which is arn:aws:s3:::%s", arn, bucket)
		}
		if strings.Contains(pattern, "${") {
			return nil, unenforced("the variable in %.100q", arn)
		}
		resources[i] = pattern
	}
	return resources, err
}

func parseCondition(raw json.RawMessage) (prefixes []func(string) bool, _ error) {
	operators, err := members("Condition", raw)
	if err != nil {
		return nil, err
	}
	for operator, raw := range operators {
		keys, err := members(operator, raw)
		if err != nil {
			return nil, err
		}
		if len(keys) != 1 || keys["s3:prefix"] == nil || operator != "StringEquals" && operator != "StringLike" {
			return nil, unenforced("a Condition other than StringEquals or StringLike on s3:prefix")
		}
		values, err := oneOrMore[string]("s3:prefix", keys["s3:prefix"])
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(values, func(value string) bool { return strings.Contains(value, "${") }) {
			return nil, unenforced("a variable in s3:prefix")
		}
		prefixes = append(prefixes, func(prefix string) bool {
			return slices.Contains(values, prefix) || operator == "StringLike" && matchesAny(values, prefix)
		})
	}
	return prefixes, nil
}

// members reads a JSON object. Unlike json.Unmarshal it refuses a repeated name, of
// which one value would go unenforced.
func members(what string, raw json.RawMessage) (map[string]json.RawMessage, error) {
	errNoObject := malformed("%.40s is missing, or is not a JSON object", what)
	decoder := json.NewDecoder(bytes.NewReader(raw))
	if start, err := decoder.Token(); err != nil || start != json.Delim('{') {
		return nil, errNoObject
	}
	found := map[string]json.RawMessage{}
	for decoder.More() {
		token, err := decoder.Token()
		name, isName := token.(string)
		var value json.RawMessage
		if err != nil || !isName || decoder.Decode(&value) != nil {
			return nil, errNoObject
		}
		if found[name] != nil {
			return nil, malformed("%.40s has %.40q twice", what, name)
		}
		found[name] = value
	}
	return found, nil
}

// oneOrMore reads a value, or a list of them.
func oneOrMore[T string | json.RawMessage](what string, raw json.RawMessage) (list []T, _ error) {
	if !bytes.HasPrefix(raw, []byte("[")) {
		raw = slices.Concat([]byte("["), raw, []byte("]"))
	}
	if json.Unmarshal(raw, &list) != nil || len(list) == 0 {
		return nil, malformed("%s is missing, empty, or of the wrong type", what)
	}
	return list, nil
}
