package signature

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"

	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

// VerifyForm checks the signature on a form's policy, if there is one. The names of
// the fields are in lower case. It does not compare the form with that policy.
func (k Keys) VerifyForm(fields map[string]string) (Signer, error) {
	has := func(name string) bool { return fields[name] != "" }
	needs := []string{"x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"}
	v4 := slices.ContainsFunc(needs, has)
	if !v4 {
		needs = []string{"awsaccesskeyid", "signature"}
	}
	if needs = append(needs, "policy"); !slices.ContainsFunc(needs, has) {
		return Signer{Region: defaultRegion}, nil
	}
	for _, name := range needs {
		if !has(name) {
			return Signer{}, s3err.PostAuth.MissingField(name)
		}
	}
	if has("x-amz-security-token") {
		return Signer{}, s3err.GetAPIError(s3err.ErrInvalidToken)
	}

	signer, given, policy := Signer{ID: fields["awsaccesskeyid"], Region: defaultRegion}, fields["signature"], fields["policy"]
	sign := signV2
	if v4 {
		if algorithm := fields["x-amz-algorithm"]; algorithm != "AWS4-HMAC-SHA256" {
			return Signer{}, s3err.GetInvalidArgumentErr(s3err.InvalidArgOnlyAws4HmacSha256, algorithm)
		}
		scope, err := utils.ParseCredentials(fields["x-amz-credential"], s3err.PostAuth)
		if err != nil {
			return Signer{}, err
		}
		signer, given = Signer{ID: scope.Access, Region: scope.Region}, fields["x-amz-signature"]
		sign = func(secret, text string) string {
			return hex.EncodeToString(mac(sha256.New, signingKey(secret, scope.Date, scope.Region), text))
		}
	}
	secret, err := k.secret(signer.ID)
	if err == nil {
		err = compare(signer.ID, policy, given, sign(secret, policy))
	}
	if err != nil {
		return Signer{}, err
	}
	return signer, nil
}
