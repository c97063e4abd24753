package s3

import (
	"encoding/xml"
	"net/http"
	"slices"

	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/s3api/controllers"
)

// A bucket's default encryption is the gateway's s3_encrypt. The calls for it store
// nothing: they report that, and succeed if they ask for nothing else.

type encryptionRules struct {
	XMLName    xml.Name `xml:"ServerSideEncryptionConfiguration"`
	Algorithms []string `xml:"Rule>ApplyServerSideEncryptionByDefault>SSEAlgorithm"`
}

var byGateway = []string{"AES256"}

func (b *backend) getEncryption(fiber.Ctx) (*controllers.Response, error) {
	if !b.encrypt {
		return nil, apiError(http.StatusNotFound, "ServerSideEncryptionConfigurationNotFoundError", "the gateway has s3_encrypt = false in its config.toml")
	}
	return &controllers.Response{Data: encryptionRules{Algorithms: byGateway}}, nil
}

func (b *backend) putEncryption(c fiber.Ctx) (*controllers.Response, error) {
	var rules encryptionRules
	switch {
	case xml.Unmarshal(c.BodyRaw(), &rules) != nil:
		return nil, errMalformedXML
	case !slices.Equal(rules.Algorithms, byGateway):
		return nil, notImplemented("encryption other than AES256, which means with the gateway's key")
	case !b.encrypt:
		return nil, notImplemented("encrypting one bucket: set s3_encrypt = true in the gateway's config.toml")
	}
	return &controllers.Response{}, nil
}

// deleteEncryption goes back to the default, as it does in S3.
func deleteEncryption(fiber.Ctx) (*controllers.Response, error) {
	return &controllers.Response{MetaOpts: &controllers.MetaOptions{Status: http.StatusNoContent}}, nil
}

// checkEncryptionHeaders refuses, as S3 does, headers that no server could obey. Those
// that only this one cannot are left to answer NotImplemented.
func checkEncryptionHeaders(c fiber.Ctx) error {
	const name = "X-Amz-Server-Side-Encryption"
	has := func(suffix string) bool { return c.Get(name+suffix) != "" }
	method := c.Get(name)
	byKMS := method == "aws:kms" || method == "aws:kms:dsse"
	switch {
	case method != "" && method != "AES256" && !byKMS:
		return invalidArgument("there is no server-side encryption %.40q: use AES256", method)
	case byKMS && (c.Method() == http.MethodGet || c.Method() == http.MethodHead):
		return invalidArgument("x-amz-server-side-encryption is for writes only")
	case has("-Aws-Kms-Key-Id") && !byKMS:
		return invalidArgument("a KMS key goes only with x-amz-server-side-encryption: aws:kms")
	case has("-Customer-Algorithm") && method != "":
		return invalidArgument("the request asks for encryption both with the client's key and with the server's")
	case has("-Customer-Key") && !has("-Customer-Algorithm"):
		return invalidArgument("a client's key goes only with x-amz-server-side-encryption-customer-algorithm")
	}
	return nil
}
