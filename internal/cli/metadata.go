package cli

import "github.com/spf13/cobra"

func metadataCommand(load Loader) *cobra.Command {
	var config configFlags
	var name string
	var certificate bool
	cmd := &cobra.Command{
		Use:   "metadata --config <file> --connection <name> [--certificate]",
		Short: "Prints the SP metadata to give to an IdP",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			o, err := config.load(load)
			if err != nil {
				return err
			}
			c, err := o.connection(name)
			if err != nil {
				return err
			}
			if err := o.findOrMakeCertificate(cmd.Context(), cmd.ErrOrStderr()); err != nil {
				return err
			}
			out := o.Pairs[0].CertPEM()
			if !certificate {
				// The IdP often has no metadata until it has seen ours.
				idpMetadata, _, _ := o.readMetadata(cmd.Context(), c)
				out, err = c.Sender(o.Pairs, idpMetadata).Metadata()
				if err != nil {
					return err
				}
			}
			_, err = cmd.OutOrStdout().Write(out)
			return err
		},
	}
	config.register(cmd)
	cmd.Flags().StringVar(&name, "connection", "", "The connection (default: the only one)")
	cmd.Flags().BoolVar(&certificate, "certificate", false, "Print only our certificate, as PEM")
	return cmd
}
