package access

import (
	"encoding/xml"
	"fmt"
	"net/http"

	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// PublicRead is the one canned ACL that gives anyone but the owner a right.
const PublicRead = "public-read"

const allUsers = "http://acs.amazonaws.com/groups/global/AllUsers"

func unenforcedACL(what string) error {
	return s3err.APIError{
		HTTPStatusCode: http.StatusNotImplemented, Code: "NotImplemented",
		Description: "avidp2p would not enforce " + what + `: an ACL is private or public-read. For other rights, use "avidp2p s3 key create"`,
	}
}

// ParseCannedACL reports whether a canned ACL is public, and refuses one that would
// not be enforced.
func ParseCannedACL(name string) (public bool, _ error) {
	switch name {
	case "", "private", "bucket-owner-read", "bucket-owner-full-control": // there is one owner
		return false, nil
	case PublicRead:
		return true, nil
	case "public-read-write", "authenticated-read", "aws-exec-read", "log-delivery-write":
		return false, unenforcedACL("the ACL " + name)
	}
	return false, s3err.APIError{
		HTTPStatusCode: http.StatusBadRequest, Code: "InvalidArgument", Description: fault.Printable(fmt.Sprintf("there is no canned ACL %.40q", name)),
	}
}

// ACL is an access control list as S3 shows it.
type ACL struct {
	XMLName xml.Name `xml:"AccessControlPolicy"`
	Space   string   `xml:"xmlns,attr,omitempty"`
	Owner   grantee
	Grants  []grant `xml:"AccessControlList>Grant"`
}

type grant struct {
	Grantee    grantee
	Permission string
}

type grantee struct {
	Space                              string `xml:"xmlns:xsi,attr,omitempty"`
	Type                               string `xml:"xsi:type,attr,omitempty"`
	ID, DisplayName, URI, EmailAddress string `xml:",omitempty"`
}

// DescribeACL returns the grants of private or public-read.
func DescribeACL(owner string, public bool) ACL {
	const instance = "http://www.w3.org/2001/XMLSchema-instance"
	acl := ACL{Space: "http://s3.amazonaws.com/doc/2006-03-01/", Owner: grantee{ID: owner, DisplayName: owner}}
	if public {
		acl.Grants = []grant{{grantee{Space: instance, Type: "Group", URI: allUsers}, "READ"}}
	}
	acl.Grants = append(acl.Grants, grant{grantee{Space: instance, Type: "CanonicalUser", ID: owner, DisplayName: owner}, "FULL_CONTROL"})
	return acl
}

// ParseACL is ParseCannedACL for a list of grants.
func ParseACL(document []byte, owner string) (public bool, _ error) {
	var acl ACL
	if xml.Unmarshal(document, &acl) != nil {
		return false, s3err.GetAPIError(s3err.ErrMalformedACL)
	}
	if acl.Owner.ID != "" && acl.Owner.ID != owner {
		return false, unenforcedACL("another owner")
	}
	ownerHasAll := false
	for _, g := range acl.Grants {
		switch to := g.Grantee; {
		case to.URI == allUsers && to.ID+to.EmailAddress == "" && g.Permission == "READ":
			public = true
		case to.ID == owner && to.URI+to.EmailAddress == "":
			ownerHasAll = ownerHasAll || g.Permission == "FULL_CONTROL"
		default:
			return false, unenforcedACL("a grant to anyone but the owner, other than READ to all users")
		}
	}
	if !ownerHasAll {
		return false, unenforcedACL("a list that does not give the owner FULL_CONTROL")
	}
	return public, nil
}
