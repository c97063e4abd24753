package api

// S3RecoverOptions is the body of a request to bring back locked S3 versions.
type S3RecoverOptions struct {
	// Force starts an empty catalog also if the present one may only be out of reach, or if
	// no lock is found.
	Force bool `json:"force,omitempty"`
	// Free gives up what this or an earlier recovery has kept because it could not read it.
	Free bool `json:"free,omitempty"`
}

// S3Recovery is what a recovery has found and done.
type S3Recovery struct {
	// Locks counts those whose versions are in their buckets now. A version that was
	// converted, or whose lock was extended, has several.
	Locks int `json:"locks"`
	// Restored counts the versions that the buckets lacked.
	Restored int `json:"restored"`
	// Ignored counts the locks that are forged, that the swarm does not hold, or that these keys do not open.
	Ignored int `json:"ignored"`
	// Failed counts the locks that could not be read or restored for now. Failures says why,
	// for the first few.
	Failed   int      `json:"failed"`
	Failures []string `json:"failures,omitempty"`
	// NewCatalog means that the catalog could not be read, and that another has taken its place.
	NewCatalog bool `json:"new_catalog"`
	// SetAside counts the entries of the catalog that could not be read.
	SetAside int `json:"set_aside"`
	// Kept means that the data of such a catalog or entry still takes space.
	Kept bool `json:"kept"`
}

// S3RecoveryFile ends an archive of locked versions, and holds an S3Recovery as JSON.
const S3RecoveryFile = "report.json"
